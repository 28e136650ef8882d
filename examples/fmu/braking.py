"""A stand-in for your own FMU, which pythonfmu builds: a vehicle that brakes to a halt."""

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

GRAVITY = 9.81  # m/s²


class Braking(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.speed, self.friction, self.distance = 20.0, 0.7, 0.0
        parameter = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("speed", **parameter))
        self.register_variable(Real("friction", **parameter))
        self.register_variable(Real("distance", causality=Fmi2Causality.output))

    def do_step(self, current_time, step_size):
        deceleration = self.friction * GRAVITY
        time = min(current_time + step_size, self.speed / deceleration)
        self.distance = self.speed * time - deceleration * time**2 / 2
        return True
