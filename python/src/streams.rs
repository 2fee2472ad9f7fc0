//! The transmitter, the emulator and the receiver, which take a stream in pieces.
//!
//! Each is boxed, because Python objects are not aligned enough for the SIMD vectors inside them.

use numpy::PyUntypedArrayMethods;
use padsm::jobs::Cancel;
use padsm::{Complex32, Error};
use pyo3::prelude::*;

use crate::arrays::{self, Any, Array, Samples};
use crate::frame::Frame;
use crate::work::{self, invalid, pieces};

/// Number of values that the emulator, and then the receiver, process between checks for Ctrl-C. The
/// receiver's piece is larger, because its threads need several frames at once.
const PIECE: usize = 1 << 13;
const RECEIVER_PIECE: usize = 1 << 20;

/// Applies the keywords that every receiver takes. Without `threads`, there is one for each core.
pub fn configure(receiver: padsm::Receiver, blocks: bool, threads: Option<usize>) -> padsm::Receiver {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    receiver.with_blocks(blocks).with_threads(threads.unwrap_or_else(cores))
}

/// Parses the Python keyword `threads`: a positive integer, or `None` for the default.
pub fn thread_count(threads: Option<&Any>) -> PyResult<Option<usize>> {
    match threads.map(|threads| arrays::count(threads, "threads")).transpose()? {
        Some(0) => invalid("threads is 0; give at least 1, or None for one on each core"),
        count => Ok(count),
    }
}

fn check_feed(sps: usize, samples: &[Complex32], codes: &[u8]) -> Result<(), Error> {
    let (samples, codes) = (samples.len(), codes.len());
    (samples == sps * codes).then_some(()).ok_or_else(|| {
        Error::Invalid(format!(
            "the feed has {samples} samples for {codes} tap codes; give {sps} samples for each code, as waveform.sps says"
        ))
    })
}

/// Passes a feed's arrays to `send`, one frame at a time. The tap code 0 ends a frame.
pub fn each_frame(
    sps: usize,
    (mut samples, codes): (&[Complex32], &[u8]),
    cancel: &Cancel,
    mut send: impl FnMut(&padsm::Feed) -> Result<(), Error>,
) -> Result<(), Error> {
    check_feed(sps, samples, codes)?;
    let mut frame = padsm::Feed::default();
    for codes in codes.split_inclusive(|&code| code == 0) {
        if cancel.is_cancelled() {
            return Err(Error::Unfinished("interrupted".into()));
        }
        let (own, rest) = samples.split_at(sps * codes.len());
        own.clone_into(&mut frame.samples);
        codes.clone_into(&mut frame.codes);
        send(&frame)?;
        samples = rest;
    }
    Ok(())
}

/// What goes to the waveguide: `samples`, complex64, and `codes`, uint8, with one for each slot.
///
/// A code is the tap plus 1, or 0 for none.
#[pyclass(frozen, module = "padsm")]
pub struct Feed {
    /// Baseband samples, with I and Q each within ±1.
    #[pyo3(get)]
    samples: Py<PyAny>,
    /// One tap code for each slot.
    #[pyo3(get)]
    codes: Py<PyAny>,
}

impl Feed {
    pub fn of(py: Python, feed: padsm::Feed) -> Self {
        Self {
            samples: arrays::flat(py, feed.samples).unbind(),
            codes: arrays::flat(py, feed.codes).unbind(),
        }
    }

    /// Returns the feed's samples and tap codes. They are validated on every call, because Python code can
    /// modify the arrays.
    pub fn arrays<'py>(&self, py: Python<'py>) -> PyResult<(Array<'py, Complex32>, Array<'py, u8>)> {
        let samples = arrays::complex(self.samples.bind(py), "samples")?;
        let codes = arrays::whole(self.codes.bind(py), "codes", 255)?;
        arrays::check_shape(samples.shape(), "samples", &["samples"])?;
        arrays::check_shape(codes.shape(), "codes", &["slots"])?;
        Ok((samples, codes))
    }
}

#[pymethods]
impl Feed {
    #[new]
    fn new(py: Python, samples: Py<PyAny>, codes: Py<PyAny>) -> PyResult<Self> {
        let (samples, codes) = Self { samples, codes }.arrays(py)?;
        Ok(Self { samples: samples.as_any().clone().unbind(), codes: codes.as_any().clone().unbind() })
    }

    fn __getnewargs__(&self) -> (&Py<PyAny>, &Py<PyAny>) {
        (&self.samples, &self.codes)
    }

    fn __repr__(&self, py: Python) -> PyResult<String> {
        Ok(format!(
            "<Feed: {} samples in {} slots>",
            self.samples.bind(py).len()?,
            self.codes.bind(py).len()?
        ))
    }
}

/// Turns payloads into frames, which it numbers from 0. Get one from Flowgraph.transmitter.
#[pyclass(module = "padsm")]
pub struct Transmitter {
    pub inner: Box<padsm::Transmitter>,
    /// The taps that the transmitter sends through.
    #[pyo3(get)]
    pub taps: Vec<usize>,
}

impl Transmitter {
    fn frame(
        &mut self,
        py: Python,
        load: impl FnOnce(&mut padsm::Transmitter) -> Result<(), padsm::Error> + Send,
    ) -> PyResult<Feed> {
        let frame = work::brief(py, || {
            load(&mut self.inner)?;
            let [mut frame, mut piece]: [padsm::Feed; 2] = Default::default();
            while self.inner.read(&mut piece) {
                frame.samples.extend_from_slice(&piece.samples);
                frame.codes.extend_from_slice(&piece.codes);
            }
            Ok(frame)
        });
        Ok(Feed::of(py, frame?))
    }
}

#[pymethods]
impl Transmitter {
    /// Returns the samples and tap codes (a Feed) of the next frame, which holds up to 8192 bytes. `last`
    /// marks the end of a transfer.
    #[pyo3(signature = (payload, last = false))]
    fn send(&mut self, py: Python, payload: &Any, last: bool) -> PyResult<Feed> {
        let payload = arrays::payload(payload)?;
        let bytes = payload.as_slice()?;
        self.frame(py, |transmitter| transmitter.load(bytes, last))
    }

    /// Returns the samples and tap codes (a Feed) of the next frame, with `length` bytes of the test pattern.
    #[pyo3(signature = (length, last = false))]
    fn send_test_pattern(&mut self, py: Python, length: &Any, last: bool) -> PyResult<Feed> {
        let length = arrays::count(length, "length")?;
        self.frame(py, |transmitter| transmitter.load_test_pattern(length, last))
    }

    fn __repr__(&self) -> String {
        format!("<Transmitter through the taps {:?}>", self.taps)
    }
}

/// The waveguide, its switch, the air and two radios. Get one from Flowgraph.emulator.
///
/// Its output does not depend on how the input is split into calls.
#[pyclass(module = "padsm")]
pub struct Emulator {
    inner: Option<Box<padsm::Emulator>>,
    sps: usize,
    nr: usize,
    /// The received power in dBm that corresponds to a sample of magnitude 1.
    #[pyo3(get)]
    full_scale_dbm: f64,
}

impl Emulator {
    pub fn of(emulator: padsm::Emulator, sps: usize, nr: usize) -> Self {
        Self { full_scale_dbm: emulator.full_scale_dbm(), inner: Some(emulator.into()), sps, nr }
    }

    pub fn run<'py>(&mut self, py: Python<'py>, feed: Option<&Feed>, is_last: bool) -> PyResult<Any<'py>> {
        /// An upper bound on the samples that the emulator holds back until it finishes.
        const TAIL: usize = 1 << 16;
        if self.inner.is_none() {
            return invalid(
                "this emulator has finished, so it takes no more samples; make a new one from the flowgraph",
            );
        }
        let arrays = feed.map(|feed| feed.arrays(py)).transpose()?;
        let (samples, codes) = match &arrays {
            Some((samples, codes)) => (samples.as_slice()?, codes.as_slice()?),
            None => Default::default(),
        };
        let heard = work::sized(py, samples.len(), |cancel| {
            check_feed(self.sps, samples, codes)?;
            let room = samples.len() + samples.len() / 500 + if is_last { TAIL } else { 0 };
            let (mut heard, mut piece, slots) =
                (arrays::reserve(room * self.nr)?, padsm::Feed::default(), PIECE / self.sps);
            for (samples, codes) in pieces(samples, slots * self.sps, cancel).zip(codes.chunks(slots)) {
                samples.clone_into(&mut piece.samples);
                codes.clone_into(&mut piece.codes);
                self.inner.iter_mut().for_each(|emulator| emulator.process(&piece, &mut heard));
            }
            self.inner.take_if(|_| is_last).into_iter().for_each(|emulator| emulator.finish(&mut heard));
            heard.shrink_to_fit();
            Ok(heard)
        });
        arrays::rows(py, heard?, self.nr)
    }
}

#[pymethods]
impl Emulator {
    /// Passes the next Feed through the channel, and returns the received samples with the shape (samples,
    /// antennas). The last few hundred samples come with a later call.
    fn process<'py>(&mut self, py: Python<'py>, feed: &Feed) -> PyResult<Any<'py>> {
        self.run(py, Some(feed), false)
    }

    /// Ends the stream, and returns the remaining received samples.
    fn finish<'py>(&mut self, py: Python<'py>) -> PyResult<Any<'py>> {
        self.run(py, None, true)
    }

    fn __repr__(&self) -> String {
        format!("<Emulator: {} antennas, full scale at {:.1} dBm>", self.nr, self.full_scale_dbm)
    }
}

/// Finds and decodes frames in a stream of samples. Get one from Flowgraph.receiver.
///
/// The frames that it finds do not depend on how the stream is split into calls.
#[pyclass(module = "padsm")]
pub struct Receiver {
    inner: Option<Box<padsm::Receiver>>,
    /// The number of antennas.
    #[pyo3(get)]
    antennas: usize,
}

impl Receiver {
    pub fn of(receiver: padsm::Receiver, antennas: usize) -> Self {
        Self { inner: Some(receiver.into()), antennas }
    }

    pub fn run(&mut self, py: Python, samples: Option<&Samples>, is_last: bool) -> PyResult<Vec<Frame>> {
        let Some(receiver) = &mut self.inner else {
            return invalid(
                "this receiver has finished, so it takes no more samples; make a new one from the flowgraph",
            );
        };
        let (floats, shorts) = samples.map(Samples::values).transpose()?.unwrap_or_default();
        let mut frames = Vec::new();
        let mut keep = |frame: &padsm::Frame| frames.push(frame.into());
        work::sized(py, floats.len() + shorts.len(), |cancel| {
            pieces(floats, RECEIVER_PIECE, cancel).for_each(|piece| receiver.push(piece, &mut keep));
            pieces(shorts, RECEIVER_PIECE, cancel).for_each(|piece| receiver.push_cs16(piece, &mut keep));
            Ok(())
        })?;
        if let Some(receiver) = self.inner.take_if(|_| is_last) {
            work::brief(py, || {
                receiver.finish(&mut keep);
                Ok(())
            })?;
        }
        Ok(frames)
    }
}

#[pymethods]
impl Receiver {
    /// Takes the next samples, as Flowgraph.receive does, and gives the frames that they complete.
    fn push(&mut self, py: Python, samples: &Any) -> PyResult<Vec<Frame>> {
        match Samples::read(samples)? {
            (samples, antennas) if antennas == self.antennas => self.run(py, Some(&samples), false),
            (_, antennas) => invalid(format!(
                "the samples have {antennas} antennas, and this receiver has {0}; give the shape [samples, \
                 {0}]",
                self.antennas
            )),
        }
    }

    /// Ends the stream, and returns the last frames, which were waiting for later samples.
    fn finish(&mut self, py: Python) -> PyResult<Vec<Frame>> {
        self.run(py, None, true)
    }

    fn __repr__(&self) -> String {
        format!("<Receiver: {} antennas>", self.antennas)
    }
}
