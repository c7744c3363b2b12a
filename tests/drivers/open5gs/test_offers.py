import asyncio
from unittest.mock import AsyncMock

import pytest
from testbed_drivers.open5gs.diagnosis import Troubles
from testbed_drivers.open5gs.offers import Witness
from testbed_drivers.open5gs.watch import Report

from tests.drivers.open5gs.benches import core, topology

LACKS = {"10.45.0.3": "the network released it"}


@pytest.mark.parametrize(
    ("dedicated", "granted", "speech", "rest", "evidence"),
    [
        (True, 65, 65, ({}, [], 0), None),
        (True, None, None, ({}, [], 0), None),
        (False, None, 69, ({}, [], 0), None),
        (True, 65, 65, (LACKS, [], 0), None),  # that UE had no speech to carry
        (True, 65, "65+69", (LACKS, [*LACKS], 0), "ue2 has no dedicated bearer: the network released it (logged)"),
        (True, None, 69, ({}, [], 0), "no request for a bearer reached the PCRF"),
        (True, 1, "1+69", ({}, [], 0, [*LACKS]), "ue2's dedicated one has no filter for it"),
        (True, 65, 65, ({}, [], 3), "3 packets passed the core unseen"),
    ],
)
def test_a_trial_is_spoiled_when_speech_lacked_its_bearer(dedicated, granted, speech, rest, evidence):
    part, troubles = AsyncMock(), Troubles("001/01", 7, "mcptt")
    part.close_trial.return_value = Report({"granted_qci": granted, "speech_qci": speech}, *rest)
    troubles.bearer = "logged"
    witness = Witness(core(topology(), **{"radio.dedicated_bearer": dedicated}), part, troubles, static_rule=False)

    async def trial():
        await witness.begin_trial(1, 0)
        await witness.end_trial()
        return await witness.disturbances(0, 1)

    for _ in range(2):
        assert [evidence in found for found in asyncio.run(trial())] == [True] * bool(evidence)
