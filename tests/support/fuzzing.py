"""Seeded strategies for fuzzing. RDEXFER_FUZZ_EXAMPLES makes a run longer."""

import os

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

fuzz = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("RDEXFER_FUZZ_EXAMPLES", "300")),
    suppress_health_check=list(HealthCheck),
)

json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)


def mutations(sound):
    """`sound` with a few stretches overwritten, replaced or cut out."""
    new_bytes = st.binary(max_size=4) | st.sampled_from(
        [b"../", b"/", b"-1", b"\xff" * 5, b"99999999999", b"\0"]
    )
    change = st.tuples(
        st.integers(0, len(sound)), st.none() | st.integers(0, 6) | st.just(len(sound)), new_bytes
    )

    def apply(changes):
        data = bytearray(sound)
        for at, length, new in changes:
            data[at : at + (len(new) if length is None else length)] = new
        return bytes(data)

    return st.lists(change, min_size=1, max_size=4).map(apply)
