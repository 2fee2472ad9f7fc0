//! The modem at symbol level.

use numpy::PyUntypedArrayMethods;
use padsm::Complex32;
use padsm::blocks::{Encoder, codebook};
use padsm::paper::{Detector, ReceivedBlocks};
use pyo3::prelude::*;

use crate::arrays::{self, Any, Array};
use crate::work::{self, invalid, pieces};

/// The paper's modem at symbol level: `nt` taps in each order of a codebook, each sending a PSK symbol.
///
/// `codebook` is a power-of-two list of different permutations. Each row is the paper's p[t], and row q
/// carries the bits gray(q). The default is the paper's, and `nt` is the length of its rows, or else 4.
///
/// A block carries `block_bits`: the index bits, and then the Gray label of each slot's symbol.
#[pyclass(frozen, eq, module = "padsm")]
#[derive(PartialEq)]
pub struct Modulation(pub padsm::Modulation);

impl Modulation {
    /// Converts and checks an array of received blocks. Returns it with `[blocks, antennas]` per run, and the
    /// shape of the bits that it carries.
    fn blocks<'py>(&self, blocks: &Any<'py>) -> PyResult<(Array<'py, Complex32>, [usize; 2], Vec<usize>)> {
        let values = arrays::complex(blocks, "blocks")?;
        match values.shape() {
            &[ref runs @ .., count, rows, nt] if nt == self.nt() => {
                let shape =
                    [runs, &[count.saturating_sub(1).saturating_mul(self.block_bits() as usize)]].concat();
                Ok((values, [count, rows], shape))
            }
            shape => invalid(format!(
                "blocks has the shape {shape:?}; give [..., 1 + blocks, antennas, {}]",
                self.nt()
            )),
        }
    }
}

#[pymethods]
impl Modulation {
    #[new]
    #[pyo3(signature = (nt = None, psk = None, codebook = None), text_signature = "(nt=None, psk=8, codebook=None)")]
    fn new(py: Python, nt: Option<&Any>, psk: Option<&Any>, codebook: Option<&Any>) -> PyResult<Self> {
        let table = codebook.map(|rows| arrays::whole::<usize>(rows, "the codebook", 255)).transpose()?;
        table
            .iter()
            .try_for_each(|table| arrays::check_shape(table.shape(), "the codebook", &["rows", "nt"]))?;
        let length = table.as_ref().map_or(4, |table| table.shape()[1]);
        let nt = nt.map_or(Ok(length), |nt| arrays::count(nt, "nt"))?;
        let psk = psk.map_or(Ok(8), |psk| arrays::count(psk, "psk"))?;
        let entries = table.as_ref().map(|table| table.as_slice()).transpose()?;
        let modulation = work::brief(py, || {
            let plain = padsm::Modulation::new(nt, psk)?;
            entries.map_or(Ok(plain), |entries| {
                plain.with_codebook(&Vec::from_iter(entries.chunks(length.max(1))))
            })
        });
        modulation.map(Self)
    }

    /// The number of taps, which is also the number of slots in a block.
    #[getter]
    fn nt(&self) -> usize {
        self.0.nt()
    }

    /// The number of PSK phases.
    #[getter]
    fn psk(&self) -> usize {
        self.0.psk()
    }

    /// The permutations, with the shape (rows, Nt).
    #[getter]
    fn codebook<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        arrays::rows(py, codebook(self.0).concat().into_iter().map(|tap| tap as i64).collect(), self.nt())
    }

    /// The number of bits that a block carries in the order of its taps.
    #[getter]
    fn index_bits(&self) -> u32 {
        self.0.index_bits()
    }

    /// The total number of bits in a block.
    #[getter]
    fn block_bits(&self) -> u32 {
        self.0.block_bits()
    }

    /// The bits per slot, which the paper calls the spectral efficiency.
    #[getter]
    fn bits_per_slot(&self) -> f64 {
        self.0.bits_per_slot()
    }

    /// The paper's S_k for these bits, from S_0 = I on: complex64, with the shape (..., 1 + blocks, Nt, Nt).
    ///
    /// Rows are taps and columns are slots, so `H @ S` is what the antennas hear. The last axis of `bits` holds
    /// whole blocks, and each of the others is a separate run.
    fn encode<'py>(&self, py: Python<'py>, bits: &Any) -> PyResult<Any<'py>> {
        let (array, nt, width) =
            (arrays::whole::<u8>(bits, "bits", 1)?, self.nt(), self.block_bits() as usize);
        let Some((&length, runs)) =
            array.shape().split_last().filter(|(length, _)| length.is_multiple_of(width))
        else {
            return invalid(format!(
                "bits has the shape {:?}; give a multiple of {width} on its last axis",
                array.shape()
            ));
        };
        let (bits, count, shape) = (
            array.as_slice()?,
            runs.iter().product::<usize>(),
            [runs, &[1 + length / width, nt, nt]].concat(),
        );
        let size = count.saturating_mul((1 + length / width).saturating_mul(nt * nt));
        let matrices = work::sized(py, size, |cancel| {
            let mut matrices = arrays::reserve(size)?;
            let mut add = |slots: &[padsm::blocks::Slot]| {
                let row = |tap| {
                    slots
                        .iter()
                        .map(move |slot| if slot.member == tap { slot.symbol } else { Complex32::ZERO })
                };
                matrices.extend((0..nt).flat_map(row));
            };
            for run in (0..count).take_while(|_| !cancel.is_cancelled()) {
                let mut encoder = Encoder::new(self.0);
                add(encoder.block());
                for block in pieces(&bits[run * length..][..length], width, cancel) {
                    add(encoder.encode(block.iter().fold(0, |word, &bit| word << 1 | u64::from(bit))));
                }
            }
            Ok(matrices)
        });
        arrays::shaped(py, matrices?, &shape)
    }

    /// The bits that blocks of the shape (..., 1 + blocks, antennas, Nt) carry: uint8, with the shape (..., bits).
    ///
    /// `detector` is "lcml", the paper's; "exhaustive", which decides the same; or "feedback".
    #[pyo3(signature = (blocks, detector = "lcml"))]
    fn detect<'py>(&self, py: Python<'py>, blocks: &Any, detector: &str) -> PyResult<Any<'py>> {
        let (array, run, shape) = self.blocks(blocks)?;
        let values = array.as_slice()?;
        let (detector, size) = match &*detector.to_lowercase() {
            "lcml" => (Detector::Lcml, values.len()),
            "exhaustive" => (Detector::Exhaustive, usize::MAX),
            "feedback" => (Detector::Feedback, usize::MAX),
            _ => {
                return invalid(format!(
                    "the detector {detector:?} is unknown; use lcml, exhaustive, feedback"
                ));
            }
        };
        let bits = work::sized(py, size, |cancel| {
            let blocks = ReceivedBlocks::new(self.0, values, run[0], run[1])?;
            let mut words = arrays::reserve(blocks.data_blocks())?;
            blocks.detect(detector, &mut words, cancel)?;
            Ok(arrays::unpack(&words, self.block_bits()))
        });
        arrays::shaped(py, bits?, &shape)
    }

    /// Returns LC-ML's max-log LLR, ln(P(0) / P(1)), for each bit that `detect` returns: float32. `noise` is
    /// the noise power of one value in `blocks`.
    #[pyo3(signature = (blocks, noise = 1.0))]
    fn llr<'py>(&self, py: Python<'py>, blocks: &Any, noise: f32) -> PyResult<Any<'py>> {
        let (array, run, shape) = self.blocks(blocks)?;
        let values = array.as_slice()?;
        let llrs = work::sized(py, values.len(), |cancel| {
            let blocks = ReceivedBlocks::new(self.0, values, run[0], run[1])?;
            let mut llrs = arrays::reserve(blocks.data_blocks() * self.block_bits() as usize)?;
            blocks.llrs(noise, &mut llrs, cancel).map(|()| llrs)
        });
        arrays::shaped(py, llrs?, &shape)
    }

    fn __getnewargs__(&self) -> (usize, usize, Vec<Vec<usize>>) {
        (self.nt(), self.psk(), codebook(self.0))
    }

    fn __repr__(&self) -> String {
        let is_papers = padsm::Modulation::new(self.nt(), self.psk()).is_ok_and(|papers| papers == self.0);
        let own = if is_papers { String::new() } else { format!(", codebook={:?}", codebook(self.0)) };
        format!("Modulation(nt={}, psk={}{own})", self.nt(), self.psk())
    }
}
