"""The Python functions that `stream_recon` exports."""
