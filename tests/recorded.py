"""Comparing images with those that Gadgetron made."""

import numpy as np

import stream_recon as sr
from support import decoded, distance, exchanged

CAPTURES = "gadgetron/captures"
TOLERANCE = 1e-3
# These follow from the pixels and the meta text, and are filled in when an image is written.
_DERIVED_FIELDS = ("version", "data_type", "matrix_size", "channels", "attribute_string_len")
_BUILD_META = ("gadgetron_sha1",)


def reference_images(shared, name):
    """`name` is INPUT.CHAIN, as in the folder of reference outputs."""
    return list(sr.read_images(shared(f"{CAPTURES}/reference/{name}.h5")))


def captured(shared, name, direction):
    """The messages of a capture. `direction` is c2s, s2c, gt2node or node2gt."""
    return decoded(shared(f"{CAPTURES}/{name}.{direction}.bin").read_bytes())


def images_in(messages):
    return [message for message in messages if isinstance(message, sr.Image)]


def replayed(server, shared, name):
    """What our server answers to a captured client."""
    return decoded(exchanged(server.port, shared(f"{CAPTURES}/{name}.c2s.bin").read_bytes()))


def by_series(images):
    """The order of a file, which keeps only the order within each series."""
    return sorted(images, key=lambda image: image.series)


def pixel_distance(image, expected):
    """Relative for floats, and the largest difference in counts for integers."""
    if expected.data.dtype.kind in "iu":
        return int(np.abs(image.data.astype(np.int64) - expected.data).max())
    return float(distance(image.data, expected.data) if expected.data.any() else np.abs(image.data).max())


def _values(values):
    """Numbers are compared as numbers, since Gadgetron writes six digits."""
    texts = [str(value) for value in (values if isinstance(values, list | tuple) else [values])]
    try:
        return [float(text) for text in texts]
    except ValueError:
        return texts


def assert_same_headers(header, expected):
    for name in expected.dtype.names:
        if name not in _DERIVED_FIELDS:
            rtol = 1e-6 if expected[name].dtype.kind == "f" else 0
            np.testing.assert_allclose(header[name], expected[name], rtol=rtol, err_msg=f"header field {name}")


def assert_same_meta(meta, expected, ignored=()):
    """Every recorded attribute must be there with its values. Further ones are allowed."""
    for name in expected.keys() - {*_BUILD_META, *ignored}:
        assert name in meta, f"the meta attribute {name} is missing"
        ours, theirs = _values(meta[name]), _values(expected[name])
        numeric = len(ours) == len(theirs) and all(isinstance(value, float) for value in ours + theirs)
        assert np.allclose(ours, theirs, rtol=1e-5, atol=1e-9) if numeric else ours == theirs, (name, ours, theirs)


def assert_same_images(images, expected, tolerance=TOLERANCE, counts=1, ignored_meta=()):
    """In order: headers, meta and pixels. Returns the distance of each image."""
    assert expected, "nothing was recorded"
    labels = [[(image.series, int(image.header["image_index"])) for image in side] for side in (images, expected)]
    assert labels[0] == labels[1], f"(series, index): {labels[0]}, recorded {labels[1]}"
    distances = []
    for label, image, recorded in zip(labels[0], images, expected, strict=True):
        kinds = [(side.data.dtype, side.data.shape) for side in (image, recorded)]
        assert kinds[0] == kinds[1], f"image {label}: {kinds[0]}, recorded {kinds[1]}"
        assert_same_headers(image.header, recorded.header)
        assert_same_meta(image.meta, recorded.meta, ignored_meta)
        distances.append(pixel_distance(image, recorded))
        limit = counts if recorded.data.dtype.kind in "iu" else tolerance
        assert distances[-1] <= limit, f"image {label} is {distances[-1]:.3g} from the recorded one"
    return distances


def assert_replays(server, shared, name, **options):
    """A captured client gets the recorded images, in the recorded order."""
    reply = replayed(server, shared, name)
    assert images_in(reply), reply
    return assert_same_images(images_in(reply), images_in(captured(shared, name, "s2c")), **options)


def assert_matches_reference(shared, name, **options):
    """The shipped chain gives the reference output INPUT.CHAIN."""
    scan, chain = name.split(".")
    source = shared("data/skyra_r3.h5" if scan == "skyra_r3" else f"{CAPTURES}/in_{scan}.h5")
    images = sr.reconstruct(source, f"{chain}.xml")
    return assert_same_images(by_series(images), by_series(reference_images(shared, name)), **options)
