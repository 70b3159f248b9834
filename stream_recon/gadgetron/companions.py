"""What our messages carry and Gadgetron's types have no room for."""

from dataclasses import replace

from stream_recon.model.compound import Bucket, ReconData
from stream_recon.model.messages import Image, Message, Noise, Readouts, Waveform


class Companions:
    """Takes it from what goes into a gadget, and puts it on what comes out of the same kind.

    That needs output that is `in_step` with the input. Otherwise only the noise, which stays the same, is kept.
    """

    def __init__(self, in_step: bool) -> None:
        self._in_step = in_step
        self._noise: dict[int, Noise | None] = {}
        self._waveforms: tuple[Waveform, ...] = ()
        self._image: Image | None = None

    def note(self, message: Message) -> None:
        if isinstance(message, Readouts):
            self._noise[message.data.shape[1]] = message.noise
        elif isinstance(message, Bucket):
            for batch in (*message.reference, *message.data):
                self.note(batch)
        elif isinstance(message, ReconData) and self._in_step:
            self._waveforms = message.waveforms
        elif isinstance(message, Image) and self._in_step:
            self._image = message

    def restore(self, message: Message) -> Message:
        if isinstance(message, Readouts):
            return self._with_noise(message)
        if isinstance(message, Bucket):
            data, reference = (tuple(map(self._with_noise, part)) for part in (message.data, message.reference))
            return replace(message, data=data, reference=reference)
        if isinstance(message, ReconData):
            return replace(message, waveforms=self._waveforms)
        if isinstance(message, Image) and (source := self._image):
            return replace(message, label=source.label, encoding=source.encoding, sampling=source.sampling)
        return message

    def _with_noise(self, readouts: Readouts) -> Readouts:
        return replace(readouts, noise=self._noise.get(readouts.data.shape[1]))
