"""The answers that users get back, and how they are built from the last step of a study."""
