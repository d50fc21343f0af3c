"""A constrained design: the lightest coil spring that meets limits on deflection, stress, surge and size."""

import jax
import jax.numpy as jnp

import jaxmonkey as jm

jax.config.update("jax_enable_x64", True)


def weight(p):
    return (p["coils"] + 2) * p["coil"] * p["wire"] ** 2


def limits(p):
    d, D, n = p["wire"], p["coil"], p["coils"]
    deflection = 1 - D**3 * n / (71785 * d**4)
    stress = (4 * D**2 - d * D) / (12566 * (D * d**3 - d**4)) + 1 / (5108 * d**2) - 1
    surge = 1 - 140.45 * d / (D**2 * n)
    return jnp.array([deflection, stress, surge, (D + d) / 1.5 - 1])


box = jm.Box({"wire": 0.05, "coil": 0.25, "coils": 2}, {"wire": 2, "coil": 1.3, "coils": 15})
whole = {"wire": False, "coil": False, "coils": True}
result = jm.minimize(weight, box, constraints=limits, integrality=whole, method="de", max_evals=30_000)
print(result, {name: float(value) for name, value in result.x.items()}, sep="\n")
assert result.feasible
assert result.fun < 0.01268
