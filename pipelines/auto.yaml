description: The default. Picks the method from each frame's sampling, and says what it chose and why.
stages:
  - noise
  - readout
  - buffer
  - compress
  - choose: {full: fft, uniform: grappa, irregular: grappa}
  - calibrate: {method: tikhonov, route: grappa}
  - reconstruct: {method: grappa, route: grappa}
  - partial-fourier
  - combine: {method: rss}
  - finish
