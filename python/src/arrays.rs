//! Conversion of NumPy arrays to and from Rust. An input array is copied only if its dtype or memory layout
//! has to change.

use numpy::{Element, PyArray1, PyArrayMethods, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use padsm::{Complex32, Error};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::work::invalid;

pub type Any<'py> = Bound<'py, PyAny>;
pub type Array<'py, T> = PyReadonlyArrayDyn<'py, T>;

/// Converts `value` with `numpy.asarray`, and checks its dtype. `kinds` lists the accepted NumPy `dtype.kind`
/// letters.
fn numbers<'py>(value: &Any<'py>, name: &str, kinds: &str) -> PyResult<Any<'py>> {
    let given = value.py().import("numpy")?.call_method1("asarray", (value,))?;
    let dtype = given.getattr("dtype")?;
    if !kinds.contains(dtype.getattr("kind")?.extract::<char>()?) {
        let wanted = if kinds.contains('c') { "numbers" } else { "real numbers" };
        return invalid(format!("{name} has the dtype {dtype}; give {wanted}"));
    }
    Ok(given)
}

fn convert<'py, T: Element>(given: &Any<'py>) -> PyResult<Array<'py, T>> {
    let py = given.py();
    py.import("numpy")?.call_method1("require", (given, T::get_dtype(py), "CA"))?.extract()
}

pub fn complex<'py, T: Element>(value: &Any<'py>, name: &str) -> PyResult<Array<'py, T>> {
    convert(&numbers(value, name, "biufc")?)
}

pub fn real<'py, T: Element>(value: &Any<'py>, name: &str) -> PyResult<Array<'py, T>> {
    convert(&numbers(value, name, "biuf")?)
}

/// Converts `value` to an array of integers from 0 to `most`. `T` must be able to hold `most`.
pub fn whole<'py, T: Element>(value: &Any<'py>, name: &str, most: u64) -> PyResult<Array<'py, T>> {
    let given = numbers(value, name, "biuf")?;
    if given.getattr("size")?.is_truthy()? {
        let [low, high] = ["min", "max"].map(|end| given.call_method0(end)?.extract::<f64>());
        let is_float = given.getattr("dtype")?.getattr("kind")?.eq("f")?;
        if !(low? >= 0.0 && high? <= most as f64)
            || is_float && given.rem(1)?.call_method0("any")?.is_truthy()?
        {
            return invalid(format!("{name} is out of range; give whole numbers from 0 to {most}"));
        }
    }
    convert(&given)
}

/// Fails unless `shape` has one dimension for each name in `axes`.
pub fn check_shape(shape: &[usize], name: &str, axes: &[&str]) -> PyResult<()> {
    match shape.len() == axes.len() {
        true => Ok(()),
        false => invalid(format!("{name} has the shape {shape:?}; give the shape [{}]", axes.join(", "))),
    }
}

/// Converts `value` to a one-dimensional list of tap or antenna numbers.
pub fn indices(value: &Any, name: &str) -> PyResult<Vec<usize>> {
    let indices = whole::<usize>(value, name, u32::MAX.into())?;
    check_shape(indices.shape(), name, &["n"])?;
    Ok(indices.as_slice()?.into())
}

/// Converts `value` to one non-negative integer.
pub fn count(value: &Any, name: &str) -> PyResult<usize> {
    match whole::<usize>(value, name, 1 << 53)?.as_slice()? {
        &[count] => Ok(count),
        _ => invalid(format!("{name} is a list; give one whole number")),
    }
}

/// Converts a payload, given as `bytes` or as an array of byte values, to a byte array.
pub fn payload<'py>(value: &Any<'py>) -> PyResult<Array<'py, u8>> {
    if value.is_instance_of::<PyBytes>() {
        return convert(&value.py().import("numpy")?.call_method1("frombuffer", (value, "uint8"))?);
    }
    if value.is_instance_of::<pyo3::types::PyString>() {
        return invalid("the payload is text; give bytes, such as text.encode()");
    }
    let bytes = whole::<u8>(value, "the payload", 255)?;
    check_shape(bytes.shape(), "the payload", &["bytes"]).map(|()| bytes)
}

/// Received samples from Python, as complex floats or as 16-bit I and Q.
pub enum Samples<'py> {
    Floats(Array<'py, Complex32>),
    Shorts(Array<'py, i16>),
}

impl<'py> Samples<'py> {
    /// Returns the samples and the number of antennas.
    pub fn read(value: &Any<'py>) -> PyResult<(Self, usize)> {
        let given = numbers(value, "samples", "biufc")?;
        let (shape, dtype) = (given.getattr("shape")?.extract::<Vec<usize>>()?, given.getattr("dtype")?);
        match shape[..] {
            [_, antennas @ 1..=4, 2] if dtype.getattr("name")?.eq("int16")? => {
                Ok((Self::Shorts(convert(&given)?), antennas))
            }
            [_] => Ok((Self::Floats(convert(&given)?), 1)),
            [_, antennas @ 1..=4] => Ok((Self::Floats(convert(&given)?), antennas)),
            _ => invalid(format!(
                "samples has the shape {shape:?}; give [samples] or [samples, antennas] with 1 to 4 antennas, \
                 or int16 I and Q as [samples, antennas, 2]"
            )),
        }
    }

    /// Returns the samples as `(floats, 16-bit values)`. Only one of the two slices is non-empty.
    pub fn values(&self) -> PyResult<(&[Complex32], &[[i16; 2]])> {
        Ok(match self {
            Self::Floats(floats) => (floats.as_slice()?, &[]),
            Self::Shorts(shorts) => (&[], shorts.as_slice()?.as_chunks().0),
        })
    }
}

/// Allocates an empty `Vec` with room for `count` values. It returns an error when memory runs out, where
/// growing a `Vec` would abort the process.
pub fn reserve<T>(count: usize) -> Result<Vec<T>, Error> {
    if count > 1 << 30 {
        return Err(Error::Invalid(format!(
            "the result would have {count} values, and one call makes up to 2^30; split the input over \
             several calls"
        )));
    }
    let mut values = Vec::new();
    let refused = |_| {
        Error::Unfinished(format!(
            "cannot hold {count} values: out of memory; split the input over several calls"
        ))
    };
    values.try_reserve_exact(count).map(|()| values).map_err(refused)
}

/// Moves `values` into a NumPy array of this `shape`, without copying.
pub fn shaped<'py, T: Element>(py: Python<'py>, values: Vec<T>, shape: &[usize]) -> PyResult<Any<'py>> {
    Ok(PyArray1::from_vec(py, values).reshape(shape)?.into_any())
}

/// Moves `values` into a two-dimensional NumPy array with rows of this `length`, without copying.
pub fn rows<T: Element>(py: Python<'_>, values: Vec<T>, length: usize) -> PyResult<Any<'_>> {
    let shape = [values.len() / length, length];
    shaped(py, values, &shape)
}

pub fn flat<T: Element>(py: Python<'_>, values: Vec<T>) -> Any<'_> {
    PyArray1::from_vec(py, values).into_any()
}

/// The low `width` bits of each word, the most significant first.
pub fn unpack(words: &[u64], width: u32) -> Vec<u8> {
    words.iter().flat_map(|word| (0..width).rev().map(move |bit| (word >> bit) as u8 & 1)).collect()
}
