"""A stand-in for your own UM-Bridge server: the deflection of a cantilever, on the port $PORT."""

import os
from functools import partial

import umbridge
from aiohttp import web

LENGTH, INERTIA = 3.0, 2e-5  # m, m⁴


class Cantilever(umbridge.Model):
    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        E, F = parameters[0]
        return [[F * LENGTH**3 / (3 * E * INERTIA)]]


def serve(model: umbridge.Model) -> None:
    # `serve_models` has no argument for the host, and would listen on every network interface.
    web.run_app = partial(web.run_app, host="127.0.0.1")
    umbridge.serve_models([model], int(os.environ["PORT"]))


if __name__ == "__main__":
    serve(Cantilever("cantilever"))
