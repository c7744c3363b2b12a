from hypothesis import given
from hypothesis import strategies as st

from testbed.bench.redaction import Redactor


@given(st.lists(st.text("AB.*\\|[", min_size=1, max_size=6), max_size=4), st.binary(min_size=16, max_size=16))
def test_secrets_are_replaced_and_the_rest_is_left(passwords, key):
    redact = Redactor()
    for secret in (*passwords, key.hex()):
        redact(redact.add(secret))
    assert redact(" ".join(["k=" + key.hex().upper(), *passwords])) == "k=" + " ".join(
        ["(secret)"] * (len(passwords) + 1)
    )
    other = bytes([key[0] ^ 1, *key[1:]]).hex()
    assert redact(other) == other
