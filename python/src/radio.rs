//! The Python classes for radios. In a build without SoapySDR, opening one fails with an error that says how
//! to rebuild.

use std::sync::Mutex;

use padsm::jobs::{Cancel, RadioReport, ReceiveStream, TransmitStream};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::arrays::{self, Any};
use crate::streams::{Feed, Receiver, configure, each_frame, thread_count};
use crate::work::{self, invalid};

/// An open radio, or `None` once it is closed. The mutex only makes it `Sync`; PyO3's borrow checking keeps
/// other threads out.
struct Open<T>(Mutex<Option<T>>);

impl<T> Open<T> {
    fn slot(&mut self) -> &mut Option<T> {
        self.0.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    fn get(&mut self) -> PyResult<&mut T> {
        self.slot().as_mut().map_or_else(|| invalid("this radio is closed; open it again"), Ok)
    }
}

fn parse(py: Python<'_>, report: RadioReport) -> PyResult<Any<'_>> {
    py.import("json")?.call_method1("loads", (serde_json::json!(report).to_string(),))
}

/// A radio that receives. Get one from Flowgraph.radio_source, and close it or use it in a `with`.
#[pyclass(module = "padsm")]
pub struct RadioSource(Open<ReceiveStream>);

impl RadioSource {
    pub fn of(source: ReceiveStream) -> Self {
        Self(Open(Some(source).into()))
    }
}

#[pymethods]
impl RadioSource {
    /// Waits for the next `count` samples: complex64, with the shape (count, antennas).
    fn read<'py>(&mut self, py: Python<'py>, count: &Any) -> PyResult<Any<'py>> {
        let (count, source) = (arrays::count(count, "count")?, self.0.get()?);
        let antennas = source.antennas();
        let values = work::any(py, |cancel| {
            let mut values = arrays::reserve(count.saturating_mul(antennas))?;
            source.read(count, &mut values, cancel).map(|()| values)
        });
        arrays::rows(py, values?, antennas)
    }

    /// Returns a Receiver for this radio's antennas and sample rate, which searches the whole band for the
    /// carrier.
    #[pyo3(signature = (*, blocks = true, threads = None))]
    fn receiver(&mut self, py: Python, blocks: bool, threads: Option<&Any>) -> PyResult<Receiver> {
        let source = self.0.get()?;
        let antennas = source.antennas();
        let receiver = work::brief(py, move || ReceiveStream::receiver(source))?;
        Ok(Receiver::of(configure(receiver, blocks, thread_count(threads)?), antennas))
    }

    /// The settings read back from the driver, and the stream errors so far, as in `padsm rx --json`.
    fn status<'py>(&mut self, py: Python<'py>) -> PyResult<Any<'py>> {
        parse(py, self.0.get()?.report())
    }

    /// Turns the radio off.
    fn close(&mut self, py: Python) {
        let source = self.0.slot().take();
        py.detach(|| drop(source));
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&mut self, py: Python, _exception: &Bound<PyTuple>) {
        self.close(py);
    }
}

/// A radio that sends, with its switch. Get one from Flowgraph.radio_sink, and close it or use it in a `with`.
#[pyclass(module = "padsm")]
pub struct RadioSink {
    stream: Open<TransmitStream>,
    sps: usize,
    /// The flag that Ctrl-C sets to end the stream.
    cancel: Cancel,
}

impl RadioSink {
    pub fn open(py: Python, flowgraph: &padsm::Flowgraph, device: &str, taps: &[usize]) -> PyResult<Self> {
        let cancel = Cancel::new();
        let stream = work::long(py, &cancel, || TransmitStream::open(flowgraph, device, taps, &cancel))?;
        Ok(Self { stream: Open(Some(stream).into()), sps: flowgraph.waveform().sps(), cancel })
    }
}

#[pymethods]
impl RadioSink {
    /// Sends a Feed of whole frames. It blocks while several frames are already queued. Ctrl-C ends the
    /// stream.
    fn send(&mut self, py: Python, feed: &Feed) -> PyResult<()> {
        let (arrays, sink) = (feed.arrays(py)?, self.stream.get()?);
        let (samples, codes) = (arrays.0.as_slice()?, arrays.1.as_slice()?);
        work::long(py, &self.cancel, || {
            sink.check(samples, codes)?;
            each_frame(self.sps, (samples, codes), &self.cancel, |frame| sink.send(frame))
        })
    }

    /// The settings read back from the driver, and the stream errors so far, as in `padsm tx --json`.
    fn status<'py>(&mut self, py: Python<'py>) -> PyResult<Any<'py>> {
        parse(py, self.stream.get()?.report())
    }

    /// Waits until every frame has left the antenna, and turns the radio off with no tap selected.
    fn close(&mut self, py: Python) -> PyResult<()> {
        self.stream
            .slot()
            .take()
            .map_or(Ok(()), |mut sink| work::long(py, &self.cancel, move || sink.close()))
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&mut self, py: Python, _exception: &Bound<PyTuple>) -> PyResult<()> {
        self.close(py)
    }
}
