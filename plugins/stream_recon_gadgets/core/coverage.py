"""What is wrong with the images of a buffer whose frames lack lines."""

from collections.abc import Iterator

import numpy as np

from stream_recon import Array, ReconBuffer
from stream_recon.numerics import analyse_sampling


def shortfalls(buffer: ReconBuffer, lines: Array, unaliased: bool) -> Iterator[str]:
    """`lines` is (slice, S, N, kz, ky). Gaps between lines do no harm if the images are to be `unaliased`."""
    centres = buffer.sampling["limits"]["centre"].tolist()[:0:-1]
    for mask in {mask.tobytes(): mask for mask in lines.reshape(-1, *lines.shape[-2:])}.values():
        if not mask.any():
            yield "some combinations of the counters have no readouts: their images are blank, with all counters zero"
        elif any(
            size > max(centre, 1) and not indices.min() <= centre <= indices.max()
            for indices, centre, size in zip(np.nonzero(mask), centres, mask.shape, strict=True)
        ):
            yield "the lines of a frame do not reach the centre of k-space, so its image shows only edges"
        elif not unaliased and (sampling := analyse_sampling(mask, slice(0, buffer.shape[-1]))).kind != "full":
            yield f"a frame is {sampling}, so its image is aliased"
