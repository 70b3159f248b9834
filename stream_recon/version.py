__version__ = "0.1.0"

# Raised when a change breaks plugins. A plugin module states the one it was written for as `STREAM_RECON_API`.
API_VERSION = 1
