"""How likely is a steel hook to yield anywhere, or to open too far? Each run is a finite element
solve that returns a margin for every element.

Needs scikit-fem (`pip install scikit-fem`). `reference.py` gets the same probability from the
exact elastic solution and quadrature.
"""

import numpy as np
import skfem
from skfem.helpers import sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress

import torchrel as tr

INNER_RADIUS, ALLOWED_OPENING, POISSON = 100.0, 2.0, 0.3  # mm, mm, 1
AROUND, THROUGH = 60, 8  # Elements, numbered through the depth first, from the loaded end.

inputs = tr.Inputs(
    {
        "strength": tr.LogNormal(mean=400, cov=0.07),  # MPa
        "modulus": tr.LogNormal(mean=205e3, cov=0.05),  # MPa
        "depth": tr.Normal(mean=40, std=0.8),  # mm
        "width": tr.Normal(mean=20, std=0.5),  # mm
        "force": tr.Gumbel(mean=8000, std=1200),  # N
        "angle": tr.Normal(mean=0, std=6),  # degrees, between the force and the hook's mouth
    }
)


def half_ring(depth, around, through):
    """Curved nine-node elements, thinner towards the inner edge, where the stress is highest."""
    radii = INNER_RADIUS + depth * np.linspace(0, 1, through + 1) ** 2
    polar = skfem.MeshQuad.init_tensor(np.linspace(0, np.pi, around + 1), radii)
    polar = skfem.MeshQuad2.from_mesh(polar)
    theta, radius = polar.doflocs
    ring = skfem.MeshQuad2(radius * np.array([np.cos(theta), np.sin(theta)]), polar.t)
    return ring.with_boundaries(
        {
            "loaded": lambda x: np.isclose(x[1], 0) & (x[0] > 0),
            "clamped": lambda x: np.isclose(x[1], 0) & (x[0] < 0),
        }
    )


def solve(modulus, depth, width, force, angle, elements=(AROUND, THROUGH)):
    """The von Mises stress of each element, and how far the loaded end moves outwards."""
    mesh, element = half_ring(depth, *elements), skfem.ElementVector(skfem.ElementQuad2())
    lame = modulus * POISSON / (1 - POISSON**2), modulus / (2 + 2 * POISSON)  # Plane stress.
    basis = skfem.Basis(mesh, element, intorder=4)
    stiffness = width * linear_elasticity(*lame).assemble(basis)
    end = basis.boundary("loaded")
    outwards = skfem.LinearForm(lambda v, _: v[0] / depth).assemble(end)
    upwards = skfem.LinearForm(lambda v, _: v[1] / depth).assemble(end)
    load = force * (np.cos(np.radians(angle)) * outwards + np.sin(np.radians(angle)) * upwards)
    displacement = skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs("clamped")))

    # At the middle of each element's inner side, so that the first row gives the surface stress.
    side = skfem.Basis(mesh, element, quadrature=(np.array([[0.0], [0.5]]), np.ones(1)))
    (sx, shear), (_, sy) = linear_stress(*lame)(sym_grad(side.interpolate(displacement)))
    return np.sqrt(sx**2 - sx * sy + sy**2 + 3 * shear**2).ravel(), outwards @ displacement


def margins(strength, modulus, depth, width, force, angle, elements=(AROUND, THROUGH)):
    stress, opening = solve(modulus, depth, width, force, angle, elements)
    return {"stress": strength - stress, "opening": ALLOWED_OPENING - opening}


if __name__ == "__main__":
    result = tr.analyze(margins, inputs, system="series", seed=0)
    print(result)
    surface = result.profile("stress").pf.reshape(AROUND, THROUGH)[:, 0]
    worst = (surface.argmax() + 0.5) * 180 / AROUND
    print(f"Yield is likeliest on the inner edge, {worst:.0f}° from the loaded end.")
