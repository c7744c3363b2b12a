import random
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.mcptt.media import amr_wb
from testbed.mcptt.media.codec import PcmuDecoder, new_decoder, new_encoder
from testbed.mcptt.media.format import PCMU, Format
from testbed.mcptt.media.jitter import JitterBuffer
from testbed.mcptt.media.srtp import Protector, Unprotector
from testbed.record.errors import WireError
from testbed.wire.rtp import Rtp
from tests.measure.channels import CLIPS


def packet(n, first_sequence=0, first_timestamp=0):
    return Rtp(96, (first_sequence + n) & 0xFFFF, (first_timestamp + 320 * n) & 0xFFFFFFFF, 7, n.to_bytes(4))


def play(arrivals, depth=0.04):
    """Each arrival is a time and a packet. Returns the slots played."""
    slots = []
    buffer = JitterBuffer(320, slots.append)
    for time, arrived in sorted(arrivals, key=lambda arrival: arrival[0]):
        buffer.push(time, arrived, depth, False)
    buffer.advance(1e6)
    return slots


def numbers(slots):
    return [int.from_bytes(slot.packet.payload) for slot in slots if slot.packet]


@given(st.integers(0, 2**32), st.sampled_from([0, 65500]), st.sampled_from([0, 2**32 - 9000]), st.floats(0, 0.3))
def test_frames_play_once_in_order_and_never_before_they_arrive(seed, sequence, timestamp, jitter):
    rng = random.Random(seed)
    arrivals = [
        (0.02 * n + rng.uniform(0, jitter), packet(n, sequence, timestamp))
        for n in range(80)
        for _ in range(rng.choice([0, 1, 1, 1, 2]))
    ]
    slots = play(arrivals)
    assert numbers(slots) == sorted(set(numbers(slots)))
    assert all(later.time - earlier.time > 0.02 - 1e-6 for earlier, later in pairwise(slots))
    for slot in (slot for slot in slots if slot.packet):
        assert slot.time >= min(time for time, arrived in arrivals if arrived == slot.packet) - 1e-6
    if jitter < 0.039:
        assert set(numbers(slots)) == {int.from_bytes(arrived.payload) for _, arrived in arrivals}


def test_a_lost_frame_is_concealed_in_its_place():
    slots = play([(0.02 * n, packet(n)) for n in (0, 1, 3)])
    assert [(round(slot.time, 3), slot.packet is None) for slot in slots] == [
        (0.04, False),
        (0.06, False),
        (0.08, True),
        (0.1, False),
    ]


def test_a_switch_to_a_slower_path_costs_a_pause_and_no_speech():
    slots = play([(0.02 * n + 0.2 * (n >= 10), packet(n)) for n in range(20)])
    assert numbers(slots) == list(range(20))
    assert round(slots[10].time - slots[9].time, 3) == 0.2


def test_a_new_spurt_waits_for_the_last_to_finish():
    backlog = [(1.0, packet(n)) for n in range(20)]
    slots = play([*backlog, (1.1, packet(20, first_timestamp=16000))])
    assert numbers(slots) == list(range(21))
    assert round(slots[-1].time, 3) == 1.4


@pytest.mark.parametrize("format", [Format(), Format(octet_align=False), PCMU], ids=str)
def test_speech_survives_the_codec(format):
    if format.codec == "amr-wb" and not amr_wb.is_installed():
        pytest.skip(f"needs {amr_wb.PACKAGES}")
    clip, encoder, decoder = CLIPS[0], new_encoder(format, 2), new_decoder(format)
    pcm = b"".join(decoder.decode(encoder.encode(clip.pcm[at : at + 640])) for at in range(0, len(clip.pcm), 640))
    step, delay = (1, 95) if format.codec == "amr-wb" else (2, 8)
    heard = np.frombuffer(pcm, np.int16)[delay:]
    assert np.corrcoef(clip.samples[::step][: len(heard)], heard)[0, 1] > 0.9


def test_pcmu_has_the_levels_of_g711():
    assert list(np.frombuffer(PcmuDecoder().decode(bytes([0xFF, 0x80, 0x00, 0xEF])), np.int16)) == [
        0,
        32124,
        -32124,
        132,
    ]


@pytest.mark.parametrize("signalled_late", [0, 1])
def test_a_late_joiner_decrypts_after_the_sequence_number_has_wrapped(signalled_late):
    sender = Protector("key", 1)
    protected = [sender.protect(packet(n)) for n in range(0, 3 * 0x10000 + 20000, 10000)]
    receiver = Unprotector("key", 1)
    receiver.rollovers = sender.rollovers - signalled_late
    assert sender.rollovers == 3
    assert int.from_bytes(receiver.unprotect(protected[-1]).payload) == 210000


def test_srtp_refuses_another_call_s_key_and_a_replay():
    data = Protector("key", 1).protect(packet(5))
    with pytest.raises(WireError):
        Unprotector("key", 2).unprotect(data)
    receiver = Unprotector("key", 1)
    assert receiver.unprotect(data) == packet(5)
    with pytest.raises(WireError):
        receiver.unprotect(data)
