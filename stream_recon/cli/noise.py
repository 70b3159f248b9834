"""stream-recon noise"""

from datetime import datetime

from stream_recon.cli import options
from stream_recon.cli.console import printable, say


def noise(noise_store: options.NoiseFolder = None) -> None:
    """List the stored noise scans."""
    from stream_recon.formats.noise_store import NoiseStore, read_entry
    from stream_recon.model.errors import DataError

    store = NoiseStore(noise_store)
    say(f"noise store: {store.folder}")
    for path in store.files():
        try:
            entry = read_entry(path)
        except DataError as error:
            say(f"warning: {error}")
            continue
        parts = [f"{len(m.covariance)} coils, {m.samples} samples at {m.dwell_us:g} us" for m in entry.measurements]
        stored, expires = (f"{datetime.fromtimestamp(at):%Y-%m-%d %H:%M}" for at in (entry.stored_at, entry.expires_at))
        state = "expired" if entry.expired else "expires"
        print(printable(f"{entry.measurement_id}  {'; '.join(parts)}  stored {stored}, {state} {expires}"))
