description: Time-interleaved GRAPPA at the frame rate. The kernel is refreshed in the background, and applied as unmixing weights.
stages:
  - noise
  - readout
  - buffer: {refresh: 32}
  - compress
  - calibrate: {method: tikhonov, lag: 8}
  - unmix: {method: grappa, lag: 8}
  - finish
