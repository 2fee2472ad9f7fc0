//! The link's error-correcting codes on arrays.

use numpy::{Element, PyUntypedArrayMethods};
use padsm::{Codec, Error, Fec};
use pyo3::prelude::*;

use crate::arrays::{self, Any, Array};
use crate::work::{self, invalid, pieces};

/// One of the link's codes with its interleaver, for messages of `message_bits`, a multiple of 8.
///
/// `name` is as for --fec: "ldpc-1/3", "ldpc-1/2", "ldpc-2/3", "ldpc-3/4" or "ldpc-5/6", or "1/2" or "3/4" for the
/// convolutional code.
#[pyclass(frozen, eq, module = "padsm")]
#[derive(PartialEq)]
pub struct Code {
    fec: Fec,
    /// The number of bits in a message.
    #[pyo3(get)]
    message_bits: usize,
    /// The number of coded bits per message.
    #[pyo3(get)]
    coded_bits: usize,
}

impl Code {
    /// Applies `step` to each row along the last axis of `array`. `lengths` is that axis's `[input, output]`
    /// length.
    fn map_rows<'py, T: Element + Sync>(
        &self,
        (array, name): (Array<'py, T>, &str),
        lengths: [usize; 2],
        step: impl Fn(&mut Codec, &[T], &mut Vec<u8>) -> Result<(), Error> + Sync,
    ) -> PyResult<Any<'py>> {
        let Some((_, runs)) = array.shape().split_last().filter(|(length, _)| **length == lengths[0]) else {
            return invalid(format!(
                "{name} has the shape {:?}; give {} on its last axis",
                array.shape(),
                lengths[0]
            ));
        };
        let (py, values) = (array.py(), array.as_slice()?);
        let bits = work::sized(py, values.len(), |cancel| {
            let (mut codec, mut bits) = (Codec::new(self.fec, self.message_bits)?, Vec::new());
            pieces(values, lengths[0], cancel).try_for_each(|row| step(&mut codec, row, &mut bits))?;
            Ok(bits)
        });
        arrays::shaped(py, bits?, &[runs, &[lengths[1]]].concat())
    }
}

#[pymethods]
impl Code {
    #[new]
    fn new(py: Python, name: &str, message_bits: &Any) -> PyResult<Self> {
        let codes = &Fec::NAMES[1..];
        let Some(&(_, fec)) = codes.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) else {
            let names = Vec::from_iter(codes.iter().map(|(name, _)| *name));
            return invalid(format!("there is no code {name:?}; use {}", names.join(", ")));
        };
        let message_bits = arrays::count(message_bits, "message_bits")?;
        let coded_bits = work::brief(py, || Ok(Codec::new(fec, message_bits)?.coded_bits()))?;
        Ok(Self { fec, message_bits, coded_bits })
    }

    /// The code's name.
    #[getter]
    fn name(&self) -> &'static str {
        self.fec.name()
    }

    /// Encodes messages with the shape (..., message_bits). Returns uint8 bits with the shape (...,
    /// coded_bits).
    fn encode<'py>(&self, bits: &Any<'py>) -> PyResult<Any<'py>> {
        let bits = (arrays::whole::<u8>(bits, "bits", 1)?, "bits");
        self.map_rows(bits, [self.message_bits, self.coded_bits], Codec::encode)
    }

    /// Decodes each message from its LLRs. Returns uint8 bits with the shape (..., message_bits).
    ///
    /// `llr` has ln(P(0) / P(1)) for each coded bit, with the shape (..., coded_bits). An LDPC code needs the true scale.
    fn decode<'py>(&self, llr: &Any<'py>) -> PyResult<Any<'py>> {
        let llr = (arrays::real::<f32>(llr, "llr")?, "llr");
        self.map_rows(llr, [self.coded_bits, self.message_bits], Codec::decode)
    }

    fn __getnewargs__(&self) -> (&'static str, usize) {
        (self.name(), self.message_bits)
    }

    fn __repr__(&self) -> String {
        format!("Code({:?}, message_bits={})", self.name(), self.message_bits)
    }
}
