"""Kept apart so that the command line can show them without importing the server."""

HOST = "127.0.0.1"
PORT = 9002
NODE_PORT = 9100
RECORD_QUOTA = "100G"
# A scanner may connect long before its first readout, for instance while it waits for a contrast agent.
IDLE_SECONDS = 3600.0
CLIENT_IDLE_SECONDS = 600.0
# Existing gadgets never report progress, and some compute for minutes.
STALL_SECONDS = 600.0
DRAIN_SECONDS = 60.0
MAX_CONNECTIONS = 64
