description: Inverse FFT and coil combination, for fully sampled scans. Undersampled ones are refused.
stages:
  - noise
  - readout
  - buffer
  - compress
  - partial-fourier
  - combine: {method: rss}
  - finish
