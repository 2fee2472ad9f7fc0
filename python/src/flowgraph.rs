//! The flowgraph, and the link on whole arrays.

use std::path::PathBuf;

use padsm::bindings::{self, Value};
use padsm::jobs::{Cancel, Payload};
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict, PyType};

use crate::arrays::{self, Any, Samples};
use crate::channel::{Channel, Sweep};
use crate::frame::Frame;
use crate::modulation::Modulation;
use crate::radio::{RadioSink, RadioSource};
use crate::recording::{self, Recording};
use crate::streams::{Emulator, Feed, Receiver, Transmitter};
use crate::{values, work};

const RULE: &str = "selection.rule";

type Settings = Vec<(String, Value)>;

/// A whole set-up: modem, waveform, radio, switch, selection and channel.
///
/// `source` is a shipped name such as "office", or the path of a flowgraph file. `settings` maps keys to
/// values, as in {"radio.power": "5 dBm", "modem.nt": 2}. "channel.measured" also takes a Channel, and
/// "selection.rule" a function `rule(rssi_db, nt)` that returns `nt` taps.
///
/// A flowgraph never changes, and can be pickled. The same one always gives the same channel and noise.
#[pyclass(frozen, module = "padsm")]
pub struct Flowgraph {
    pub inner: padsm::Flowgraph,
    source: String,
    /// Each job gets it anew, since it holds that job's failure.
    rule: Option<Py<PyAny>>,
}

impl Flowgraph {
    /// Splits a selection rule that is a function from the other settings. `rule` is the one so far.
    fn split(settings: Option<&Any>, mut rule: Option<Py<PyAny>>) -> PyResult<(Settings, Option<Py<PyAny>>)> {
        let Some(settings) = settings else { return Ok((Vec::new(), rule)) };
        let mut table = values::table(settings, &Cancel::new())?;
        for (key, value) in table.iter_mut().filter(|(key, _)| key.trim().eq_ignore_ascii_case(RULE)) {
            rule = None;
            if matches!(value, Value::Rule(_)) {
                (rule, *value) = (Some(settings.get_item(&*key)?.unbind()), Value::Text("rssi".into()));
            }
        }
        Ok((table, rule))
    }

    /// The library's flowgraph for a job that has this `cancel`.
    pub fn with_rule(&self, py: Python, cancel: &Cancel) -> PyResult<padsm::Flowgraph> {
        let Some(rule) = &self.rule else { return Ok(self.inner.clone()) };
        let setting = [(RULE.into(), Value::Rule(values::rule(rule.bind(py), cancel)?))];
        work::brief(py, || bindings::with(&self.inner, &setting))
    }

    /// These keys with their text, and the selection rule if it is a function.
    fn dict<'py>(&self, py: Python<'py>, keys: Vec<(String, String)>) -> PyResult<Bound<'py, PyDict>> {
        let dict = keys.into_py_dict(py)?;
        self.rule.iter().try_for_each(|rule| dict.set_item(RULE, rule)).map(|()| dict)
    }

    fn send(&self, py: Python, payload: Payload, size: usize, taps: &Any) -> PyResult<Feed> {
        let taps = arrays::indices(taps, "taps")?;
        let size = size.saturating_mul(8 * self.sps());
        Ok(Feed::of(
            py,
            work::sized(py, size, |cancel| bindings::transmit(&self.inner, &taps, &payload, cancel))?,
        ))
    }
}

#[pymethods]
impl Flowgraph {
    #[new]
    #[pyo3(signature = (source = "office".into(), settings = None), text_signature = "(source='office', settings=None)")]
    fn new(py: Python, source: PathBuf, settings: Option<&Any>) -> PyResult<Self> {
        let (table, rule) = Self::split(settings, None)?;
        let inner = work::brief(py, || bindings::open(&source, &table))?;
        Ok(Self { inner, source: source.to_string_lossy().into(), rule })
    }

    /// The same flowgraph with some keys changed.
    fn with_settings(&self, py: Python, settings: &Any) -> PyResult<Self> {
        let (table, rule) = Self::split(Some(settings), self.rule.as_ref().map(|rule| rule.clone_ref(py)))?;
        Ok(Self {
            inner: work::brief(py, || bindings::with(&self.inner, &table))?,
            source: self.source.clone(),
            rule,
        })
    }

    /// Every key that has been set, with its text.
    #[getter]
    fn settings<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        self.dict(py, bindings::settings(&self.inner).concat())
    }

    /// The taps in a block, the PSK order and the codebook.
    #[getter]
    fn modulation(&self) -> Modulation {
        Modulation(self.inner.modulation())
    }

    /// The number of receive antennas.
    #[getter]
    fn nr(&self) -> usize {
        self.inner.nr()
    }

    /// Samples per slot.
    #[getter]
    fn sps(&self) -> usize {
        self.inner.waveform().sps()
    }

    /// Slots per second.
    #[getter]
    fn symbol_rate(&self) -> f64 {
        self.inner.symbol_rate()
    }

    /// Samples per second.
    #[getter]
    fn sample_rate(&self) -> f64 {
        self.symbol_rate() * self.sps() as f64
    }

    /// Sends the beacon up the emulated channel, and measures it through every tap.
    fn sweep(&self, py: Python) -> PyResult<Sweep> {
        work::any(py, |_| bindings::check_emulation(&self.inner).map(|()| Sweep(self.inner.sweep())))
    }

    /// The taps that the flowgraph's rule picks from a Sweep, or from levels in dB. The strongest comes first.
    ///
    /// A function `rule(rssi_db, nt)` takes the place of the flowgraph's.
    #[pyo3(signature = (sweep, rule = None))]
    fn choose_taps(&self, py: Python, sweep: &Any, rule: Option<&Any>) -> PyResult<Vec<usize>> {
        let sweep = sweep
            .cast::<Sweep>()
            .map_or_else(|_| Sweep::new(sweep, None, false), |sweep| Ok(Sweep(sweep.get().0.clone())))?;
        let rule = rule.or(self.rule.as_ref().map(|rule| rule.bind(py)));
        let rule = rule.map(|rule| values::rule(rule, &Cancel::new())).transpose()?;
        work::brief(py, || bindings::choose_taps(&self.inner, &sweep.0, rule))
    }

    /// The Feed that carries `payload` through `taps`, in as many frames as modem.frame_bytes makes it.
    fn transmit(&self, py: Python, payload: &Any, taps: &Any) -> PyResult<Feed> {
        let payload = arrays::payload(payload)?;
        let bytes = payload.as_slice()?;
        self.send(py, Payload::Bytes(bytes.into()), bytes.len(), taps)
    }

    /// The same for so many frames of the test pattern, in which a receiver counts the bit errors.
    fn transmit_test_pattern(&self, py: Python, frames: &Any, taps: &Any) -> PyResult<Feed> {
        match arrays::count(frames, "frames")? {
            0 => work::invalid("frames is 0; send at least one"),
            frames => self.send(py, Payload::TestPattern(Some(frames as u64)), usize::MAX, taps),
        }
    }

    /// What the antennas hear of a Feed: complex64, with the shape (samples, antennas).
    fn emulate<'py>(&self, py: Python<'py>, feed: &Feed) -> PyResult<Any<'py>> {
        self.emulator(py)?.run(py, Some(feed), true)
    }

    /// The frames in samples of the shape (samples, antennas), in a Recording, or in the recording at a path.
    ///
    /// int16 with the shape (samples, antennas, 2) is taken as I and Q. With `blocks=False` the frames do not
    /// keep their blocks, which take a quarter of the samples' memory at 4 samples per slot.
    #[pyo3(signature = (samples, *, blocks = true))]
    fn receive(&self, py: Python, samples: &Any, blocks: bool) -> PyResult<Vec<Frame>> {
        if let Some(recording) = Recording::named_by(samples)? {
            return work::any(py, |cancel| {
                let mut frames = Vec::new();
                bindings::replay(&self.inner, recording.open()?, blocks, cancel, &mut |frame| {
                    frames.push(frame.into())
                })?;
                Ok(frames)
            });
        }
        let (samples, antennas) = Samples::read(samples)?;
        let receiver = work::brief(py, || self.inner.receiver(antennas))?;
        Receiver::of(receiver, antennas, blocks).run(py, Some(&samples), true)
    }

    /// Writes samples, or a Feed with its tap codes, as the SigMF recording `name`, and gives its metadata's path.
    ///
    /// `datatype` is "cf32_le" or "ci16_le", and `frequency` is that of the middle of the band, in hertz.
    #[pyo3(signature = (name, samples, *, datatype = "cf32_le", frequency = None, description = ""))]
    fn record(
        &self,
        name: PathBuf,
        samples: &Any,
        datatype: &str,
        frequency: Option<f64>,
        description: &str,
    ) -> PyResult<PathBuf> {
        let mut about = padsm::recording::Description::new(1, self.inner.waveform());
        (about.sample_rate, about.frequency, about.text) =
            (Some(self.sample_rate()), frequency, description.into());
        recording::write(&name, samples, datatype, about)
    }

    /// A Transmitter that makes one frame at a time.
    fn transmitter(&self, py: Python, taps: &Any) -> PyResult<Transmitter> {
        let taps = arrays::indices(taps, "taps")?;
        Ok(Transmitter { inner: work::brief(py, || self.inner.transmitter(&taps))?.into(), taps })
    }

    /// An Emulator that takes a feed in pieces.
    fn emulator(&self, py: Python) -> PyResult<Emulator> {
        let emulator =
            work::brief(py, || bindings::check_emulation(&self.inner).map(|()| self.inner.emulator()))?;
        Ok(Emulator::of(emulator, self.sps(), self.nr()))
    }

    /// A Receiver that takes samples in pieces. It has the flowgraph's number of antennas, unless that is given.
    #[pyo3(signature = (antennas = None, *, blocks = true))]
    fn receiver(&self, py: Python, antennas: Option<&Any>, blocks: bool) -> PyResult<Receiver> {
        let antennas = antennas.map_or(Ok(self.nr()), |antennas| arrays::count(antennas, "antennas"))?;
        Ok(Receiver::of(work::brief(py, || self.inner.receiver(antennas))?, antennas, blocks))
    }

    /// The Channel that the emulator has after `time` seconds.
    #[pyo3(signature = (time = 0.0))]
    fn channel(&self, py: Python, time: f64) -> PyResult<Channel> {
        work::brief(py, || bindings::Channel::of(&self.inner, time)).map(Channel)
    }

    /// The gains of the channel with `count` seeds, from the flowgraph's own on: complex64, with the shape
    /// (count, antennas, taps).
    fn draw_gains<'py>(&self, py: Python<'py>, count: &Any) -> PyResult<Any<'py>> {
        let count = arrays::count(count, "count")?;
        let (gains, taps) = work::any(py, |cancel| bindings::draw_gains(&self.inner, count, cancel))?;
        arrays::shaped(py, gains, &[count, self.nr(), taps])
    }

    /// Opens a SoapySDR device, such as "driver=plutosdr", to receive with the flowgraph's [device] settings.
    fn radio_source(&self, py: Python, device: &str) -> PyResult<RadioSource> {
        work::any(py, |_| bindings::Source::open(&self.inner, device)).map(RadioSource::of)
    }

    /// Opens a SoapySDR device to send, and the flowgraph's switch to select among `taps`.
    fn radio_sink(&self, py: Python, device: &str, taps: &Any) -> PyResult<RadioSink> {
        let taps = arrays::indices(taps, "taps")?;
        work::any(py, |_| bindings::Sink::open(&self.inner, device, &taps)).map(RadioSink::of)
    }

    #[classmethod]
    fn _restore(
        class: &Bound<PyType>,
        dump: &str,
        source: String,
        rule: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        Ok(Self { inner: work::brief(class.py(), || bindings::restore(dump))?, source, rule })
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Any<'py>, impl IntoPyObject<'py>)> {
        let state = (
            bindings::dump(&self.inner),
            self.source.clone(),
            self.rule.as_ref().map(|rule| rule.clone_ref(py)),
        );
        Ok((py.get_type::<Self>().getattr("_restore")?, state))
    }

    fn __repr__(&self, py: Python) -> PyResult<String> {
        let [_, keys] = bindings::settings(&self.inner);
        let given = self.dict(py, keys)?;
        let source = self.source.as_str().into_pyobject(py)?.repr()?;
        Ok(if given.is_empty() {
            format!("Flowgraph({source})")
        } else {
            format!("Flowgraph({source}, {given})")
        })
    }
}
