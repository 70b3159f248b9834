"""stream-recon demo"""

from pathlib import Path

_IMAGES = Path("stream-recon-demo.h5")
_PICTURE = Path("stream-recon-demo.png")
_DIFFERENCE_GAIN = 10


def demo() -> None:
    """Simulate a scan, stream it through a local server, and write the images into the current folder."""
    import numpy as np

    from stream_recon.api.methods import measure
    from stream_recon.api.scans import save, send, simulate
    from stream_recon.formats.atomic import atomic_file
    from stream_recon.formats.outputs import check_output
    from stream_recon.formats.png import save_sheet, to_grey, white_level
    from stream_recon.server.listener import Server

    for path in (_IMAGES, _PICTURE):
        check_output(path, overwrite=True)
    simulation = simulate(matrix=256, coils=16, acceleration=3, slices=2)
    scan, protocol = simulation.scan(), simulation.protocol
    print(
        f"Simulating {protocol.slices} slices of {protocol.matrix} x {protocol.matrix} with {protocol.coils} coils",
        end="",
    )
    print(f" at {protocol.lattice}, with {protocol.reference_lines} reference lines.")
    with Server(port=0) as server:
        print(f"Streaming them through a local server on port {server.port}.")
        images = list(send(scan, "grappa", port=server.port))
        aliased = list(send(scan, "fft", port=server.port, settings={"combine.zero_fill": True}))

    print("Error against the truth (NRMSE):")
    tiles, captions = [], []
    for image, zero_filled in zip(images, aliased, strict=True):
        truth = simulation.truth(image.counters)[0]
        errors = measure(zero_filled.pixels, truth), measure(image.pixels, truth)
        print(f"  {image.counters}: zero filling {errors[0]:.3f}, GRAPPA {errors[1]:.3f}")
        planes = truth, zero_filled.pixels, image.pixels, _DIFFERENCE_GAIN * np.abs(image.pixels - truth)
        tiles += [to_grey(plane, white_level([truth])) for plane in planes]
        captions += [f"truth, {image.counters}", f"zero filling, error {errors[0]:.3f}"]
        captions += [f"GRAPPA, error {errors[1]:.3f}", f"difference x {_DIFFERENCE_GAIN}"]
    save(_IMAGES, images, overwrite=True)
    with atomic_file(_PICTURE) as temporary:
        save_sheet(temporary, tiles, captions, columns=4)
    print(f"Wrote {_IMAGES} and {_PICTURE}.")
