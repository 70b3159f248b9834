"""Siemens' readout records as ISMRMRD's, with the meanings that siemens_to_ismrmrd gives the fields."""

from collections.abc import Mapping

import numpy as np

from stream_recon.formats.inputs.siemens_header import Protocol
from stream_recon.model.arrays import Array
from stream_recon.model.records import READOUT_HEADER, Flag, has_flag

_FLAGS = {
    "NOISEADJSCAN": Flag.NOISE,
    "PATREFSCAN": Flag.CALIBRATION_ONLY,
    "PATREFANDIMASCAN": Flag.CALIBRATION_AND_IMAGING,
    "REFLECT": Flag.REVERSED,
    "PHASCOR": Flag.PHASE_CORRECTION,
    "RTFEEDBACK": Flag.RT_FEEDBACK | Flag.NAVIGATOR,
    "HPFEEDBACK": Flag.HP_FEEDBACK,
    "RETRO_DUMMYSCAN": Flag.DUMMY,
    "noname60": Flag.DUMMY,
    "REFPHASESTABSCAN": Flag.PHASE_STABILISATION_REFERENCE,
    "PHASESTABSCAN": Flag.PHASE_STABILISATION,
    "FIRSTSCANINSLICE": Flag.FIRST_IN_SLICE,
    "LASTSCANINSLICE": Flag.LAST_IN_SLICE,
    "LASTSCANINMEAS": Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT,
}
_FIELDS = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "active_channels": "UsedChannels",
    "available_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
_COUNTERS = {
    "kspace_encode_step_1": "Lin",
    "kspace_encode_step_2": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
}
_FREE_COUNTERS = ("Ida", "Idb", "Idc", "Idd", "Ide")


def is_marked(records: Array, bits: Mapping[str, int], name: str) -> Array:
    return records["EvalInfoMask"] & np.uint64(1 << bits[name]) != 0


def readout_headers(records: Array, bits: Mapping[str, int], protocol: Protocol) -> Array:
    headers = np.zeros(len(records), READOUT_HEADER)
    index = headers["idx"]
    headers["version"] = 1
    for name, flag in _FLAGS.items():
        headers["flags"][is_marked(records, bits, name)] |= np.uint64(flag)
    headers["flags"][has_flag(headers, Flag.CALIBRATION_AND_IMAGING)] &= ~np.uint64(Flag.CALIBRATION_ONLY)
    for ours, theirs in _FIELDS.items():
        headers[ours] = records[theirs]
    for ours, theirs in _COUNTERS.items():
        index[ours] = records["Counter"][theirs]
    free = [records["Counter"][name] for name in _FREE_COUNTERS]
    index["user"][:, :7] = np.column_stack([*free, records["CenterLin"], records["CenterPar"]])
    headers["physiology_time_stamp"][:, 0] = records["PMUTimeStamp"]
    headers["discard_pre"], headers["discard_post"] = records["CutOff"]["Pre"], records["CutOff"]["Post"]
    parameters = records["IceProgramPara"][:, :7]
    headers["user_int"][:, : parameters.shape[1]], headers["user_int"][:, 7] = parameters, records["TimeSinceLastRF"]
    noise = has_flag(headers, Flag.NOISE)
    for contrast in np.unique(index["contrast"]).tolist():
        headers["sample_time_us"][index["contrast"] == contrast] = protocol.dwell_us(contrast)
    headers["sample_time_us"][noise] = protocol.noise_dwell_us(headers["number_of_samples"][noise])
    _set_geometry(headers, records)
    _keep_free_loops_apart(headers)
    return headers


def _set_geometry(headers: Array, records: Array) -> None:
    from scipy.spatial.transform import Rotation

    place = records["SliceData"]
    headers["position"] = np.column_stack([place["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")])
    if "PTABPosX" in (records.dtype.names or ()):
        headers["patient_table_position"] = np.column_stack([records[f"PTABPos{axis}"] for axis in "XYZ"])
    known = place["Quaternion"].any(axis=1) & np.isfinite(place["Quaternion"]).all(axis=1)
    if known.any():
        # The scalar is stored first, and the matrix has the columns phase, read and slice.
        matrices = Rotation.from_quat(np.roll(place["Quaternion"][known], -1, axis=1)).as_matrix()
        for column, name in enumerate(("phase_dir", "read_dir", "slice_dir")):
            headers[name][known] = matrices[:, :, column]


def _keep_free_loops_apart(headers: Array) -> None:
    """Lines that differ only in Ida to Ide would be averaged. They become sets."""
    imaging = ~has_flag(headers, Flag.NOT_KSPACE | Flag.CALIBRATION_ONLY)
    index = headers["idx"][imaging]
    free = index["user"][:, : len(_FREE_COUNTERS)]
    if not free.any():
        return
    loops = np.column_stack([index[name] for name in _COUNTERS if name != "segment"])
    if len(np.unique(loops, axis=0)) < len(np.unique(np.column_stack([loops, free]), axis=0)):
        sets = np.unique(np.column_stack([index["set"], free]), axis=0, return_inverse=True)[1]
        headers["idx"]["set"][imaging] = sets.ravel()
