"""Which lines the frames of a scan have, as the buffer stage sees them."""

from collections.abc import Iterator
from dataclasses import replace

from stream_recon.api.survey import SumCoils, survey
from stream_recon.graph.plan import Plan
from stream_recon.model.messages import KSpace, Message, Readouts, Scan
from stream_recon.model.records import Counters
from stream_recon.model.sampling import Sampling
from stream_recon.stages.buffering.lines import ArrivalOrder
from stream_recon.stages.buffering.stage import Buffer
from stream_recon.stages.readout import PrepareReadouts

STEPS = ("kspace_encode_step_2", "kspace_encode_step_1")


def samplings_of(scan: Scan, plan: Plan) -> dict[Counters, Sampling]:
    """With the plan's own parameters for reading and sorting, where it has those stages."""
    own = {type(planned.stage): planned.stage for planned in plan.stages}
    sorter = survey([SumCoils(), *(own.get(kind) or kind() for kind in (PrepareReadouts, Buffer))], scan.header)

    def outputs() -> Iterator[Message]:
        for message in scan.messages:
            yield from sorter.push(message)
        yield from sorter.finish()

    return {output.counters: output.sampling for output in outputs() if isinstance(output, KSpace)}


def numbered(scan: Scan) -> Scan:
    """A scan without counters, given those of its order of arrival. Once lines are missing, that order cannot tell."""
    order = ArrivalOrder(scan.header)
    return replace(
        scan, messages=[order.number(item) if isinstance(item, Readouts) else item for item in scan.messages]
    )
