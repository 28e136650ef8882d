"""A radio relay on solar panels and a battery through two weeks of December, with pvlib.

The relay fails if more of its demand goes unserved than its reserve cells can cover. In most
winters all of it is served. Units are W, Wh and °C.
"""

from functools import cache

import numpy as np

import torchrel as tr
from benchmarks.simulators.simulator import Simulator, gather, numbered

DAYS, LATITUDE, TILT = 14, 46.0, 60.0
PEAK_POWER, RESERVE = 1500.0, 300.0
CHARGE_EFFICIENCY = 0.9
DAY_OF_YEAR = np.repeat(340 + np.arange(DAYS), 24)
HOUR = np.tile(np.arange(24) + 0.5, DAYS)


@cache
def sun() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sun's zenith and azimuth in each hour, and the irradiance above the atmosphere."""
    from pvlib import irradiance, solarposition

    latitude, angle = np.radians(LATITUDE), np.radians(15 * (HOUR - 12))
    declination = solarposition.declination_spencer71(DAY_OF_YEAR)
    zenith = solarposition.solar_zenith_analytical(latitude, angle, declination)
    azimuth = solarposition.solar_azimuth_analytical(latitude, angle, declination, zenith)
    above = irradiance.get_extra_radiation(DAY_OF_YEAR) * np.maximum(np.cos(zenith), 0)
    return np.degrees(zenith), np.degrees(azimuth), above


def g(load, air, capacity, charge, soiling, albedo, **weather):
    from pvlib import irradiance, pvsystem, temperature

    zenith, azimuth, above = sun()
    horizontal = above * np.repeat(gather("clearness", weather), 24)
    parts = irradiance.erbs(horizontal, zenith, DAY_OF_YEAR)
    on_panels = irradiance.get_total_irradiance(
        TILT, 180, zenith, azimuth, parts["dni"], horizontal, parts["dhi"], albedo=albedo
    )["poa_global"]
    outside = air - 3 * np.cos(2 * np.pi * (HOUR - 3) / 24)
    cells = temperature.faiman(on_panels, outside)
    power = pvsystem.pvwatts_dc(on_panels * (1 - soiling), cells, PEAK_POWER, -0.004)
    # The cabinet is heated in frost, and a cold battery holds less.
    demand = load + 1.5 * np.maximum(-outside, 0)
    full = capacity * min(1, 1 + 0.008 * (air - 20))
    stored, unserved = charge * full, 0.0
    for surplus in (power - demand).tolist():
        stored = min(stored + surplus * (CHARGE_EFFICIENCY if surplus > 0 else 1), full)
        if stored < 0:
            stored, unserved = 0.0, unserved - stored
    return RESERVE - unserved


SIMULATOR = Simulator(
    name="solar_relay",
    field="Solar energy",
    solver="pvlib",
    behaviour="The unserved demand is exactly 0 for most inputs",
    g=g,
    inputs=tr.Inputs(
        {
            "load": tr.LogNormal(mean=40, cov=0.08),
            "air": tr.Normal(mean=1, std=3),
            "capacity": tr.Normal(mean=8500, cov=0.07),
            "charge": tr.Beta(mean=0.85, std=0.08),
            "soiling": tr.Beta(mean=0.08, std=0.05),
            "albedo": tr.Uniform(lower=0.15, upper=0.6),
            **numbered("clearness", DAYS, tr.Beta(mean=0.38, std=0.16, lower=0.04, upper=0.75)),
        },
        # Dull days come in spells.
        correlation={
            (f"clearness{i}", f"clearness{j}"): 0.4 ** (j - i)
            for j in range(2, DAYS + 1)
            for i in range(1, j)
        },
    ),
)
