"""Keeping the Cartesian reconstruction gadgets from making images of other kinds of scan."""

from stream_recon import Array, Flag, ScanHeader, has_flag, require_supported


def require_reconstructable(header: ScanHeader, space: int, readout_headers: Array) -> None:
    """EPI passes once no line is reversed, since a site's own gadget may have corrected it."""
    if space < len(header.encodings):
        require_supported(header, space, epi_is_corrected=not has_flag(readout_headers, Flag.REVERSED).any())
