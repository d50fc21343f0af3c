"""Provisional constants of the default method."""

import types

P = types.SimpleNamespace(
    first=0, inc=1, lmin=0.0, llo=-2.0, lhi=-0.3, hope=1e-2, stag=20.0, flat=5, lift=1e-3, promise=2.0, qhope=1e-3,
    exact=0.15, m0=0.6, m1=0.6, rounds=8, sigma=0.2, local=0.2, fade=0.7, b0=0.1, b1=0.04, h0=0.2, h1=0.2, h2=0.3,
    boost=1.5, round=50.0,
)  # fmt: skip
