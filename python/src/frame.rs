//! A received frame. Its arrays are made when they are first asked for.

use padsm::{Complex32, FrameBlocks, FrameKind};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

use crate::arrays::{self, Any};
use crate::modulation::Modulation;
use crate::work::{self, invalid};

/// A frame whose header decoded, whether or not its payload did.
#[pyclass(frozen, module = "padsm")]
pub struct Frame {
    /// The payload, or None after a failed CRC.
    #[pyo3(get)]
    payload: Option<Vec<u8>>,
    /// The transmitter's count of frames, which wraps at 2**20.
    #[pyo3(get)]
    sequence: u32,
    /// Whether the frame ends a transfer.
    #[pyo3(get)]
    last: bool,
    /// The kind of frame: "data", "test_pattern" or "control".
    #[pyo3(get)]
    kind: &'static str,
    /// The index of the frame's first sample, counted from the start of the input.
    #[pyo3(get)]
    start: i64,
    /// Energy per slot over noise density, per antenna, as a mean over the taps.
    #[pyo3(get)]
    snr_db: f64,
    /// The carrier offset, as a fraction of the symbol rate.
    #[pyo3(get)]
    carrier_offset: f64,
    /// Whether the spectrum was inverted. The frame's `blocks` and `channel` are already corrected for that.
    #[pyo3(get)]
    inverted: bool,
    /// The raw bit errors of a test pattern, or None.
    #[pyo3(get)]
    bit_errors: Option<u64>,
    modem: padsm::Modem,
    modulation: padsm::Modulation,
    diagnosis: Option<(&'static str, &'static str)>,
    tap_gain_db: Vec<f64>,
    responses: Option<Box<Responses>>,
    body: Option<FrameBlocks>,
    /// Caches of the arrays `blocks`, `bits`, `llr` and `channel`, in this order. Each is computed on first
    /// use.
    made: [PyOnceLock<Py<PyAny>>; 4],
}

struct Responses {
    /// The impulse responses, ordered by antenna, tap and time.
    values: Vec<Complex32>,
    times: Vec<f64>,
    delays: Vec<f64>,
}

impl From<&padsm::Frame<'_>> for Frame {
    fn from(frame: &padsm::Frame) -> Self {
        let responses = frame.responses.map(|responses| {
            let nt = responses.delays().len();
            let each = (0..).map_while(|link| responses.get(link % nt, link / nt));
            let times = 0..responses.get(0, 0).map_or(0, <[_]>::len);
            Box::new(Responses {
                values: Vec::from_iter(each).concat(),
                times: times.map(|n| responses.start() + n as f64 / responses.sps() as f64).collect(),
                delays: responses.delays().into(),
            })
        });
        Self {
            payload: frame.payload.map(<[u8]>::to_vec),
            sequence: frame.sequence,
            last: frame.last,
            kind: match frame.kind() {
                FrameKind::Data => "data",
                FrameKind::TestPattern => "test_pattern",
                _ => "control",
            },
            start: frame.start,
            snr_db: frame.snr_db,
            carrier_offset: frame.carrier_offset,
            inverted: frame.inverted,
            bit_errors: frame.bit_errors.map(|count| count.errors()),
            modem: frame.modem,
            modulation: frame.modulation,
            diagnosis: frame.diagnosis(),
            tap_gain_db: frame.tap_gain_db.into(),
            responses,
            body: frame.blocks.cloned(),
            made: std::array::from_fn(|_| PyOnceLock::new()),
        }
    }
}

impl Frame {
    fn body(&self) -> PyResult<&FrameBlocks> {
        self.body.as_ref().map_or_else(
            || {
                invalid(
                    "this frame kept no blocks, because it was received with blocks=False; receive it with \
                 blocks=True",
                )
            },
            Ok,
        )
    }

    fn once<'py>(
        &self,
        py: Python<'py>,
        index: usize,
        make: impl FnOnce(&FrameBlocks) -> PyResult<Any<'py>>,
    ) -> PyResult<Any<'py>> {
        Ok(self.made[index].get_or_try_init(py, || make(self.body()?).map(Bound::unbind))?.bind(py).clone())
    }
}

/// Transposes a sequence of column-major matrices to NumPy's row-major order.
fn by_rows(values: &[Complex32], rows: usize, columns: usize) -> Vec<Complex32> {
    let transposed =
        |matrix: usize| (0..rows * columns).map(move |n| matrix + n % columns * rows + n / columns);
    (0..values.len()).step_by(rows * columns).flat_map(transposed).map(|index| values[index]).collect()
}

#[pymethods]
impl Frame {
    /// The scheme that the header named: "dsm", "sm" or "qam".
    #[getter]
    fn scheme(&self) -> &'static str {
        self.modem.name()
    }

    /// The modulation given in the header. If the frame's codebook is unknown, this holds the first rows of
    /// the paper's codebook instead.
    #[getter]
    fn modulation(&self) -> Modulation {
        Modulation(self.modulation)
    }

    /// Why the frame failed, if a cause was found: a key such as "low_snr" or "codebook".
    #[getter]
    fn diagnosis(&self) -> Option<&'static str> {
        self.diagnosis.map(|(key, _)| key)
    }

    /// The diagnosis as a sentence, with what to try.
    #[getter]
    fn advice(&self) -> Option<&'static str> {
        self.diagnosis.map(|(_, sentence)| sentence)
    }

    /// The power received through each tap, in the transmitter's order, in dB from a sample of magnitude 1.
    #[getter]
    fn tap_gain_db<'py>(&self, py: Python<'py>) -> Any<'py> {
        arrays::flat(py, self.tap_gain_db.clone())
    }

    /// The paper's Y_k, from the reference block on: complex64, with the shape (1 + blocks, antennas, Nt).
    ///
    /// The blocks are the matched filter's outputs, with DC and the carrier offset removed. For a wideband
    /// frame they are the equaliser's estimates, with the antenna axis indexing the taps instead. In the
    /// schemes "sm" and "qam" they include the pilot blocks, and there is no reference block.
    #[getter]
    fn blocks<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        self.once(py, 0, |body| {
            let (rows, nt) = (body.rows(), self.modulation.nt());
            arrays::shaped(py, py.detach(|| by_rows(&body.values(), rows, nt)), &[body.count(), rows, nt])
        })
    }

    /// The receiver's decisions, before any error correction: uint8, with block_bits for each block.
    #[getter]
    fn bits<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        self.once(py, 1, |body| {
            Ok(arrays::flat(py, py.detach(|| arrays::unpack(&body.words(), body.block_bits()))))
        })
    }

    /// The max-log LLR, ln(P(0) / P(1)), of each bit in `bits`: float32.
    #[getter]
    fn llr<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        self.once(py, 2, |body| Ok(arrays::flat(py, py.detach(|| body.llr()))))
    }

    /// The bits that were sent, if the CRC passed or the frame is a test pattern. Otherwise None.
    #[getter]
    fn sent_bits<'py>(&self, py: Python<'py>) -> PyResult<Option<Any<'py>>> {
        let body = self.body()?;
        Ok(py.detach(|| body.sent()).map(|words| arrays::flat(py, arrays::unpack(&words, body.block_bits()))))
    }

    /// The paper's H at the start of the body: complex64, with the shape (antennas, Nt).
    ///
    /// It is on the scale of the samples, with the taps in the transmitter's order and one unknown phase.
    #[getter]
    fn channel<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        self.once(py, 3, |body| {
            let (gains, nt) = (py.detach(|| body.channel()), self.modulation.nt());
            arrays::rows(py, by_rows(&gains, gains.len() / nt, nt), nt)
        })
    }

    /// For a wideband frame, the impulse responses including the pulse: complex64, with the shape (antennas,
    /// Nt, times).
    #[getter]
    fn responses<'py>(&self, py: Python<'py>) -> PyResult<Option<Any<'py>>> {
        let shaped = |Responses { values, times, delays }: &Responses| {
            arrays::shaped(
                py,
                values.clone(),
                &[values.len() / (delays.len() * times.len()), delays.len(), times.len()],
            )
        };
        self.responses.as_deref().map(shaped).transpose()
    }

    /// The time of each value in `responses`, in slots after the first tap's strongest path.
    #[getter]
    fn response_times<'py>(&self, py: Python<'py>) -> Option<Any<'py>> {
        self.responses.as_ref().map(|responses| arrays::flat(py, responses.times.clone()))
    }

    /// The delay of each tap's strongest path, in slots after that of the first tap.
    #[getter]
    fn delays<'py>(&self, py: Python<'py>) -> Option<Any<'py>> {
        self.responses.as_ref().map(|responses| arrays::flat(py, responses.delays.clone()))
    }

    /// Decodes the frame from your own decisions or soft bits. Returns the payload, or None if it fails its
    /// CRC.
    ///
    /// Give hard decisions as `bits`, in the layout of the attribute `bits`, or soft ones as `llr`, at any
    /// scale. The frame's FEC decoder is applied to them.
    #[pyo3(signature = (bits = None, *, llr = None))]
    fn decode(&self, py: Python, bits: Option<&Any>, llr: Option<&Any>) -> PyResult<Option<Vec<u8>>> {
        let body = self.body()?;
        match (bits, llr) {
            (Some(bits), None) => {
                let bits = arrays::whole::<u8>(bits, "bits (soft ones go in llr=)", 1)?;
                let bits = bits.as_slice()?;
                work::brief(py, || {
                    let mut soft = arrays::reserve(bits.len())?;
                    soft.extend(bits.iter().map(|&bit| 1.0 - 2.0 * f32::from(bit)));
                    body.decode(&soft)
                })
            }
            (None, Some(llr)) => {
                let llr = arrays::real::<f32>(llr, "llr")?;
                let soft = llr.as_slice()?;
                work::brief(py, || body.decode(soft))
            }
            _ => invalid("give either bits or llr, and not both"),
        }
    }

    fn __repr__(&self) -> String {
        let verdict = match (&self.payload, self.diagnosis) {
            (Some(payload), _) => format!("{} bytes", payload.len()),
            (None, Some((key, _))) => format!("failed ({key})"),
            (None, None) => "failed".into(),
        };
        format!(
            "<Frame {}: {verdict}, {}, SNR {:.1} dB>",
            self.sequence,
            self.modem.describe(self.modulation),
            self.snr_db
        )
    }
}
