"""Writing test files with no help from bayesreg, so that its readers are checked against something else."""

import struct

import nibabel as nib
import numpy as np
import SimpleITK as sitk

LPS = np.array([-1.0, -1.0, 1.0])
PATIENT_FIELDS = {(0x10, 0x10): "Secret^Surname", (0x10, 0x20): "MRN778899", (0x10, 0x30): "19310706"}


def save_nifti(path, data, affine, kind=nib.Nifti1Image, **fields):
    image = kind(data, affine, dtype=data.dtype)
    image.header.set_qform(affine, 1)
    image.header.set_sform(affine, 1)
    for name, value in fields.items():
        image.header[name] = value
    image.to_filename(path)
    return path


def itk_image(data, affine):
    image = sitk.GetImageFromArray(np.swapaxes(data, 0, 2), isVector=data.ndim == 4)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetOrigin((LPS * affine[:3, 3]).tolist())
    image.SetDirection((LPS[:, None] * affine[:3, :3] / spacing).ravel().tolist())
    return image


def save_itk(path, data, affine, compress=False):
    sitk.WriteImage(itk_image(data, affine), str(path), compress)
    return path


def save_dicom(folder, data, affine, *, series=1, slices=None, intercept=0, tags=None):
    """One CT file for each slice, named out of order. `slices` gives each one's third index in `affine`."""
    folder.mkdir(parents=True, exist_ok=True)
    spacing = np.linalg.norm(affine[:3, :2], axis=0)
    order = np.random.default_rng(series).permutation(data.shape[2])
    paths = []
    for index, place in enumerate(range(data.shape[2]) if slices is None else slices):
        instance = f"1.2.3.{series}.{index + 1}"
        elements = {
            (0x08, 0x08): ("CS", "ORIGINAL\\PRIMARY"),
            (0x08, 0x16): ("UI", "1.2.840.10008.5.1.4.1.1.2"),
            (0x08, 0x18): ("UI", instance),
            (0x08, 0x60): ("CS", "CT"),
            (0x08, 0x103E): ("LO", f"protocol {series}"),
            **{tag: (kind, PATIENT_FIELDS[tag]) for tag, kind in zip(PATIENT_FIELDS, ("PN", "LO", "DA"), strict=True)},
            (0x20, 0x0E): ("UI", f"1.2.3.{series}"),
            (0x20, 0x11): ("IS", str(series)),
            (0x20, 0x13): ("IS", str(order[index])),
            (0x20, 0x32): ("DS", _decimals(LPS * (affine[:3, 3] + place * affine[:3, 2]))),
            (0x20, 0x37): ("DS", _decimals((LPS[:, None] * affine[:3, :2] / spacing).T.ravel())),
            (0x28, 0x04): ("CS", "MONOCHROME2"),
            (0x28, 0x30): ("DS", _decimals(spacing[::-1])),
            **{
                (0x28, element): ("US", struct.pack("<H", value))
                for element, value in {2: 1, 0x10: data.shape[1], 0x11: data.shape[0], 0x100: 16, 0x101: 16}.items()
            },
            (0x28, 0x102): ("US", struct.pack("<H", 15)),
            (0x28, 0x103): ("US", struct.pack("<H", 1)),
            (0x28, 0x1052): ("DS", str(intercept)),
            (0x28, 0x1053): ("DS", "1"),
            (0x7FE0, 0x10): ("OW", np.rint(data[:, :, index].T - intercept).astype("<i2").tobytes()),
            **(tags or {}),
        }
        meta = _encode(
            {(2, 2): elements[0x08, 0x16], (2, 3): ("UI", instance), (2, 0x10): ("UI", "1.2.840.10008.1.2.1")}
        )
        length = _encode({(2, 0): ("UL", struct.pack("<I", len(meta)))})
        paths.append(folder / f"S{series}I{order[index]:03d}")
        paths[-1].write_bytes(bytes(128) + b"DICM" + length + meta + _encode(elements))
    return paths


def save_multiframe_dicom(folder, data, affine, slices):
    """One enhanced CT file, whose frames lie at the third indices `slices` of `affine`."""
    spacing = np.linalg.norm(affine[:3, :2], axis=0)
    orientation = _decimals((LPS[:, None] * affine[:3, :2] / spacing).T.ravel())
    shared = {
        (0x20, 0x9116): _sequence({(0x20, 0x37): ("DS", orientation)}),
        (0x28, 0x9110): _sequence({(0x28, 0x30): ("DS", _decimals(spacing[::-1]))}),
    }
    positions = (_decimals(LPS * (affine[:3, 3] + place * affine[:3, 2])) for place in slices)
    tags = {
        **dict.fromkeys([(0x20, 0x32), (0x20, 0x37), (0x28, 0x30)]),
        (0x08, 0x16): ("UI", "1.2.840.10008.5.1.4.1.1.2.1"),
        (0x28, 0x08): ("IS", str(len(slices))),
        (0x5200, 0x9229): _sequence(shared),
        (0x5200, 0x9230): _sequence(*({(0x20, 0x9113): _sequence({(0x20, 0x32): ("DS", at)})} for at in positions)),
        (0x7FE0, 0x10): ("OW", data.T.astype("<i2").tobytes()),
    }
    return save_dicom(folder, data[:, :, :1], affine, tags=tags)[0]


def _sequence(*items):
    return "SQ", b"".join(struct.pack("<HHI", 0xFFFE, 0xE000, len(item)) + item for item in map(_encode, items))


def _decimals(values):
    return "\\".join(f"{value:.7f}" for value in values)


def _encode(elements):
    encoded = b""
    for tag, (kind, value) in sorted(item for item in elements.items() if item[1]):
        if isinstance(value, str):
            value = value.encode() + (b"\0" if kind == "UI" else b" ") * (len(value) % 2)
        size = struct.pack("<HI", 0, len(value)) if kind in ("OW", "SQ") else struct.pack("<H", len(value))
        encoded += struct.pack("<HH", *tag) + kind.encode() + size + value
    return encoded
