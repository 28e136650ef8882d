"""The places where g can run: this process, a pool of workers, or a cluster."""
