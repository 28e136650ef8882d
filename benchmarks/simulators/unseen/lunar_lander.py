"""The touchdown of a four-legged lander on a lunar slope, by MuJoCo's contact dynamics.

It drifts sideways along any heading, and comes down on sprung legs. The landing fails if the
lander tilts too far from the vertical within three seconds. Units are kg, m, s and degrees.
"""

from functools import cache

import numpy as np

import torchrel as tr
from benchmarks.simulators.simulator import Simulator, with_headings

GRAVITY = 1.62
TILT_LIMIT = 25.0
# The feet's distance from the axis, and their depth below the centre of mass.
REACH, DROP = 1.7, 1.5
FEET = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * REACH
STEPS_A_LOOK, LOOKS = 10, 30

LEG = """
<body pos="{x} {y} -{drop}">
  <joint type="slide" axis="0 0 1" stiffness="1" damping="1" range="-0.02 0.4"/>
  <geom type="sphere" size="0.1" mass="10"/>
</body>
"""
# The ground stays level, and gravity is tilted by the slope in its place.
MODEL = """
<mujoco>
  <option timestep="0.01" integrator="implicitfast" cone="elliptic"/>
  <worldbody>
    <geom type="plane" size="0 0 1" pos="0 0 -0.1"/>
    <body>
      <freejoint/>
      <inertial pos="0 0 0" mass="700" diaginertia="520 520 480"/>
      {legs}
    </body>
  </worldbody>
</mujoco>
"""


@cache
def lander():
    import mujoco

    legs = "".join(LEG.format(x=x, y=y, drop=DROP) for x, y in FEET)
    model = mujoco.MjModel.from_xml_string(MODEL.format(legs=legs))
    return model, mujoco.MjData(model)


def g(heading, drift, sink, slope, pitch, roll, pitch_rate, friction, stiffness, damping):
    import mujoco
    from scipy.spatial.transform import Rotation

    model, data = lander()
    mujoco.mj_resetData(model, data)
    level = Rotation.from_euler("y", -slope, degrees=True)
    up = level.apply([0, 0, 1])
    model.opt.gravity = -GRAVITY * up
    model.geom_friction[:, 0] = friction
    model.jnt_stiffness[1:], model.dof_damping[6:] = stiffness, damping
    attitude = level * Rotation.from_euler("yx", [pitch, roll], degrees=True)
    feet = attitude.apply(np.column_stack([FEET, np.full(4, -DROP)]))
    data.qpos[2], data.qpos[3:7] = -feet[:, 2].min(), attitude.as_quat(scalar_first=True)
    bearing = np.radians(heading)
    data.qvel[:3] = level.apply([drift * np.cos(bearing), drift * np.sin(bearing), -sink])
    data.qvel[4] = np.radians(pitch_rate)
    upright = 1.0
    for _ in range(LOOKS):
        mujoco.mj_step(model, data, STEPS_A_LOOK)
        upright = min(upright, data.xmat[1, 2::3] @ up)
    return TILT_LIMIT - np.degrees(np.arccos(upright))


SIMULATOR = Simulator(
    name="lunar_lander",
    field="Spaceflight",
    solver="MuJoCo",
    behaviour="Impacts and sliding in time, and a heading around the full circle",
    g=g,
    inputs=with_headings(
        {
            "heading": tr.Uniform(lower=0, upper=360),
            "drift": tr.Weibull(mean=0.5, cov=0.52),
            "sink": tr.Normal(mean=1.5, std=0.25),
            "slope": tr.Gamma(mean=5, cov=0.45),
            "pitch": tr.Normal(mean=0, std=2),
            "roll": tr.Normal(mean=0, std=2),
            "pitch_rate": tr.Normal(mean=0, std=1.5),
            "friction": tr.LogNormal(mean=0.7, cov=0.25),
            "stiffness": tr.LogNormal(mean=6e3, cov=0.1),
            "damping": tr.LogNormal(mean=1.5e3, cov=0.2),
        },
        "heading",
    ),
)
