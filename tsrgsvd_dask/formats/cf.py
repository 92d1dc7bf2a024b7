"""Packed and missing values under the CF conventions of netCDF and Zarr, decoded as xarray decodes them."""

from contextlib import suppress

import numpy as np

from ..errors import InputError, Notice
from .access.raw import EAGER_BYTES
from .access.source import Source, take
from .access.views import View

_LIMITS = ("valid_range", "valid_min", "valid_max")
#: The attributes that a reader passes on.
NAMES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", *_LIMITS)
#: Under this key a reader passes on `default_fill`, for a variable that netCDF wrote.
DEFAULT = "default fill"

_DEFAULT_FILLS = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1}
_DEFAULT_FILLS |= dict.fromkeys(["f4", "f8"], 15 * 2**119)
_RAW = "`tsrgsvd convert --raw` copies the values as they are stored"


def default_fill(dtype: np.dtype) -> np.generic | None:
    """What netCDF writes for a missing datum where the variable names no ``_FillValue``."""
    value = _DEFAULT_FILLS.get(dtype.str[1:])
    return None if value is None else dtype.type(value)


def decode(source: Source, *, tell: bool = False) -> Source:
    """The values that ``source`` stands for. With ``tell``, a notice says if they are not the stored ones."""
    if not source.attributes:
        return source
    decoded = _Decoded(source, tell)
    if decoded.changes or decoded.doubtful:
        return decoded
    source.masked = decoded.masked
    return source


class _Decoded(View):
    def __init__(self, source: Source, tell: bool) -> None:
        self._stored, self._tell = source, tell
        self._scale, self._offset = self._number("scale_factor"), self._number("add_offset")
        self._packed = _signedness(source.dtype, source.attributes.get("_Unsigned"))
        marks = [mark for key in ("_FillValue", "missing_value") for mark in self._numbers(key)]
        default = [] if "_FillValue" in source.attributes else list(self._numbers(DEFAULT))
        if source.dtype.kind == "f":  # No true datum is so large, whereas any integer may be one.
            marks, default = marks + default, []
        self._marks = {value for mark in marks for value in self._as_packed(mark) if not np.isnan(value)}
        self._suspects = [value for value in default if value not in self._marks]
        super().__init__(source.name, source.shape, self._decoded_type(), [source])
        self.masked = bool(marks) and self.dtype.kind in "fc"
        scaled = self._scale not in (None, 1) or self._offset not in (None, 0)
        self.changes = scaled or bool(self._marks) or self.dtype != source.dtype
        self._small = source.nbytes <= EAGER_BYTES
        self.doubtful = any(key in source.attributes for key in _LIMITS) or bool(
            self._small and self._suspects
        )

    def _numbers(self, key: str) -> np.ndarray:
        """An attribute's numbers, in the type that the file gives them; none if it is absent or words."""
        values = np.ravel(np.asarray(self._stored.attributes.get(key, ())))
        if values.dtype.kind in "biufc":
            return values.astype(values.dtype.newbyteorder("="))
        with suppress(TypeError, ValueError):
            return np.array([float(value) for value in values])
        return np.empty(0)

    def _number(self, key: str) -> np.number | None:
        if self._stored.attributes.get(key) is None:
            return None
        values = self._numbers(key)
        if values.size != 1 or values.dtype.kind == "c" or not np.isfinite(values[0]):
            raise InputError(f"the attribute {key} of {self._stored.name} is not one finite number; {_RAW}")
        return values[0]

    def _as_packed(self, mark: np.number) -> list[np.number]:
        """The packed value that an attribute means, if there is one. Writers are loose about its type."""
        if self._packed.kind in "fc":
            with np.errstate(over="ignore"):
                return [self._packed.type(mark if self._packed.kind == "c" else mark.real)]
        for dtype in (self._packed, self._stored.dtype):
            if (
                dtype.kind in "iu"
                and float(mark.real).is_integer()
                and np.iinfo(dtype).min <= int(mark.real) <= np.iinfo(dtype).max
            ):
                return [dtype.type(mark.real).view(self._packed)]
        return []

    def _decoded_type(self) -> np.dtype:
        packed, types = self._packed, {n.dtype for n in (self._scale, self._offset) if n is not None}
        if packed.kind == "c" or not (types or self._marks):
            return packed
        if not types:
            return packed if packed.kind == "f" else np.dtype("f4" if packed.itemsize <= 2 else "f8")
        wide_integers = packed.kind in "iu" and packed.itemsize == 4 and self._offset is not None
        single = types == {np.dtype("f4")} and self._scale is not None and not wide_integers
        return np.dtype("f4" if single else "f8")

    def read(self, *index: slice) -> np.ndarray:
        packed = take(self._stored, *index).view(self._packed)
        block = packed.astype(self.dtype)
        for mark in self._marks:
            np.copyto(block, np.nan, where=packed == mark)
        if self._scale is not None:
            block *= self._scale
        if self._offset is not None:
            block += self._offset
        return block

    @property
    def read_copies(self) -> float:
        return 1 + (self._stored.read_copies * self._packed.itemsize + 1) / self.dtype.itemsize

    def notices(self) -> list[Notice]:
        notices = super().notices() + self._range_notices()
        if self._tell and self.changes:
            used = ", ".join(key for key in self._stored.attributes if key not in _LIMITS)
            message = f"{self.name} was decoded by its attributes ({used}), which indexing it would ignore."
            notices.append(Notice("decoded", message, "For the stored values, pass array[...]."))
        if 0 in self._marks and self._scale is None and self._offset is None:
            message = f"{self.name} has the fill value 0, so every zero in it counts as a missing datum."
            notices.append(Notice("zero-is-missing", message, f"If zeros are data, {_RAW}."))
        for value in self._suspects if self._small else ():
            if count := np.count_nonzero(take(self._stored) == value):
                message = f"{self.name} holds {value}, netCDF's default fill, in {count:,} of its entries."
                advice = "They are used as data; if they are missing, name that value in missing_value."
                notices.append(Notice("default-fill", message, advice))
        return notices

    def _range_notices(self) -> list[Notice]:
        """The netCDF library masks values outside the valid range and xarray keeps them, so say which."""
        ends = self._numbers("valid_range")
        low, high = ends[:, None] if len(ends) == 2 else map(self._numbers, _LIMITS[1:])
        if not len(low) + len(high):
            return []
        found = "any values"
        if self._small:
            packed = take(self._stored).view(self._packed)
            outside = np.zeros(packed.shape, bool)
            for limit, beyond in ((low, np.less), (high, np.greater)):
                for value in limit[:1]:
                    outside |= beyond(packed, (self._as_packed(value) or [value])[0])
            if not (count := np.count_nonzero(outside & ~np.isin(packed, list(self._marks)))):
                return []
            found = f"{count:,} value{'s' if count > 1 else ''}"
        keys = ", ".join(key for key in _LIMITS if key in self._stored.attributes)
        message = f"{self.name} is used as it stands, with {found} outside its {keys}."
        return [Notice("outside-valid-range", message, "Give such data weight 0 if they are not valid.")]


def _signedness(dtype: np.dtype, unsigned: object) -> np.dtype:
    """netCDF-3 has no unsigned integers, and OPeNDAP no signed bytes: ``_Unsigned`` says what is meant."""
    words = np.ravel(np.asarray(unsigned)).astype(str).tolist()
    kind = {"true": "u", "false": "i"}.get("".join(words).lower())
    return np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype
