//! The flowgraph, and the link on whole arrays.

use std::path::PathBuf;

use padsm::Error;
use padsm::jobs::{Cancel, ReceiveStream};
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict, PyType};

use crate::arrays::{self, Any, Samples};
use crate::channel::{Channel, Sweep};
use crate::frame::Frame;
use crate::modulation::Modulation;
use crate::radio::{RadioSink, RadioSource};
use crate::recording::{self, Recording};
use crate::streams::{Emulator, Feed, Receiver, Transmitter, configure, thread_count};
use crate::values::{self, Keywords};
use crate::work::{self, invalid};

const RULE: &str = "selection.rule";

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
    /// The selection rule, if it is a Python function. Each job wraps it afresh, because the wrapper stores
    /// that job's error.
    rule: Option<Py<PyAny>>,
}

impl Flowgraph {
    /// Converts Python `settings` to text, passes them to `build`, and wraps the resulting flowgraph. `rule`
    /// is the Python selection rule inherited from an earlier flowgraph.
    fn build(
        py: Python,
        settings: Option<&Any>,
        (source, rule): (String, Option<Py<PyAny>>),
        build: impl FnOnce(&[&str]) -> Result<padsm::Flowgraph, Error> + Send,
    ) -> PyResult<Self> {
        let mut keywords = settings.map(Keywords::read).transpose()?.unwrap_or_default();
        let sets = |name: &str| keywords.values.iter().any(|(key, _)| key.trim().eq_ignore_ascii_case(name));
        let (mut settings, keeps_rule) = (keywords.settings(), !sets(RULE));
        // A `Channel` object is attached below, so turn off its placeholder value, which is not a file name.
        settings.extend(keywords.channel.is_some().then(|| "channel.measured=off".into()));
        let channel = keywords.channel.take();
        let inner = work::brief(py, || {
            let inner = build(&Vec::from_iter(settings.iter().map(String::as_str)))?;
            channel.map_or_else(|| Ok(inner.clone()), |channel| inner.with_channel(&channel))
        })?;
        Ok(Self { inner, source, rule: if keeps_rule { rule } else { keywords.rule } })
    }

    /// Returns the library's flowgraph with any Python selection rule attached. If that rule raises an
    /// exception, it sets `cancel`.
    pub fn with_rule(&self, py: Python, cancel: &Cancel) -> PyResult<padsm::Flowgraph> {
        let Some(rule) = &self.rule else { return Ok(self.inner.clone()) };
        let rule = values::rule(rule.bind(py), cancel)?;
        work::brief(py, || self.inner.with_selection_rule(rule))
    }

    /// Converts `keys` to a Python dict, and adds the selection rule if it is a Python function.
    fn dict<'py>(&self, py: Python<'py>, keys: Vec<(String, String)>) -> PyResult<Bound<'py, PyDict>> {
        let dict = keys.into_py_dict(py)?;
        self.rule.iter().try_for_each(|rule| dict.set_item(RULE, rule)).map(|()| dict)
    }

    /// Builds the samples and tap codes of one transfer of `frames` frames. `load` is called with the
    /// transmitter, each frame's index, and whether it is the last.
    fn send(
        &self,
        py: Python,
        frames: usize,
        taps: &Any,
        load: impl Fn(&mut padsm::Transmitter, usize, bool) -> Result<(), Error> + Send + Sync,
    ) -> PyResult<Feed> {
        /// An upper bound on the extra slots that a transfer's last frame needs for its trailer, with any
        /// FEC.
        const TRAILER: usize = 1024;
        let taps = arrays::indices(taps, "taps")?;
        let size = frames.saturating_mul(8 * self.inner.frame_bytes() * self.sps());
        let feed = work::sized(py, size, |cancel| {
            let mut transmitter = self.inner.transmitter(&taps)?;
            let [mut feed, mut piece]: [padsm::Feed; 2] = Default::default();
            for index in (0..frames).take_while(|_| !cancel.is_cancelled()) {
                load(&mut transmitter, index, index + 1 == frames)?;
                while transmitter.read(&mut piece) {
                    feed.append(&piece);
                }
                if index == 0 {
                    let (first, slots) =
                        (feed.clone(), feed.codes.len().saturating_mul(frames).saturating_add(TRAILER));
                    feed.samples = arrays::reserve(slots.saturating_mul(self.sps()))?;
                    feed.codes = arrays::reserve(slots)?;
                    feed.append(&first);
                }
            }
            Ok(feed)
        });
        Ok(Feed::of(py, feed?))
    }
}

#[pymethods]
impl Flowgraph {
    #[new]
    #[pyo3(signature = (source = "office".into(), settings = None), text_signature = "(source='office', settings=None)")]
    fn new(py: Python, source: PathBuf, settings: Option<&Any>) -> PyResult<Self> {
        Self::build(py, settings, (source.to_string_lossy().into(), None), |keys| {
            padsm::Flowgraph::for_radio(&source, keys)
        })
    }

    /// A copy of the flowgraph with some keys changed.
    fn with_settings(&self, py: Python, settings: &Any) -> PyResult<Self> {
        let so_far = (self.source.clone(), self.rule.as_ref().map(|rule| rule.clone_ref(py)));
        Self::build(py, Some(settings), so_far, |keys| self.inner.with(keys))
    }

    /// Every key that has been set, with its text.
    #[getter]
    fn settings<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        self.dict(py, self.inner.settings())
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
        work::any(py, |_| self.inner.check_emulation().map(|()| Sweep(self.inner.sweep())))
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
        let (nt, swept, available) =
            (self.inner.modulation().nt(), sweep.0.rssi_db.len(), self.inner.waveguide_taps());
        if nt > swept {
            return invalid(format!(
                "nt is {nt} but the sweep has only {swept} taps; lower modem.nt, or sweep more taps"
            ));
        } else if nt > available && rule.is_none() {
            return invalid(format!(
                "nt is {nt} but the waveguide has {available} taps; raise geometry.taps"
            ));
        }
        work::brief(py, || {
            let Some(rule) = rule else { return Ok(self.inner.choose_taps(&sweep.0)) };
            let ruled = self.inner.with(&["selection.taps=auto"])?.with_selection_rule(rule.clone())?;
            let taps = ruled.choose_taps(&sweep.0);
            rule.check().map(|()| taps)
        })
    }

    /// Returns the samples and tap codes (a Feed) that carry `payload` through `taps`, split into frames of
    /// modem.frame_bytes.
    fn transmit(&self, py: Python, payload: &Any, taps: &Any) -> PyResult<Feed> {
        let payload = arrays::payload(payload)?;
        let bytes = payload.as_slice()?;
        let size = self.inner.frame_bytes();
        self.send(py, bytes.len().div_ceil(size).max(1), taps, |transmitter, index, last| {
            transmitter.load(&bytes[index * size..bytes.len().min((index + 1) * size)], last)
        })
    }

    /// Returns the samples and tap codes (a Feed) of `frames` frames of the test pattern, in which a receiver
    /// counts bit errors.
    fn transmit_test_pattern(&self, py: Python, frames: &Any, taps: &Any) -> PyResult<Feed> {
        match arrays::count(frames, "frames")? {
            0 => invalid("frames is 0; send at least one"),
            frames => self.send(py, frames, taps, |transmitter, _, last| {
                transmitter.load_test_pattern(self.inner.frame_bytes(), last)
            }),
        }
    }

    /// Passes a Feed through the emulated channel. Returns the received samples: complex64, with the shape
    /// (samples, antennas).
    fn emulate<'py>(&self, py: Python<'py>, feed: &Feed) -> PyResult<Any<'py>> {
        self.emulator(py)?.run(py, Some(feed), true)
    }

    /// Decodes and returns the frames in an array of the shape (samples, antennas), in a Recording, or in the
    /// recording at a path.
    ///
    /// int16 with the shape (samples, antennas, 2) is taken as I and Q. With `blocks=False` the frames do not
    /// keep their blocks, which take a quarter of the samples' memory at 4 samples per slot. The frames do not depend
    /// on `threads`, which is one for each core by default.
    #[pyo3(signature = (samples, *, blocks = true, threads = None))]
    fn receive(
        &self,
        py: Python,
        samples: &Any,
        blocks: bool,
        threads: Option<&Any>,
    ) -> PyResult<Vec<Frame>> {
        let threads = thread_count(threads)?;
        if let Some(recording) = Recording::named_by(samples)? {
            return work::any(py, |cancel| {
                let mut frames = Vec::new();
                let reader = recording.open()?;
                let receiver = configure(self.inner.recording_receiver(&reader)?, blocks, threads);
                reader.decode(receiver, cancel, |frame| frames.push(frame.into()))?;
                Ok(frames)
            });
        }
        let (samples, antennas) = Samples::read(samples)?;
        let receiver = work::brief(py, || self.inner.receiver(antennas))?;
        Receiver::of(configure(receiver, blocks, threads), antennas).run(py, Some(&samples), true)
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
        let emulator = work::brief(py, || self.inner.check_emulation().map(|()| self.inner.emulator()))?;
        Ok(Emulator::of(emulator, self.sps(), self.nr()))
    }

    /// Returns a Receiver that takes samples in pieces. `antennas` defaults to the flowgraph's number.
    #[pyo3(signature = (antennas = None, *, blocks = true, threads = None))]
    fn receiver(
        &self,
        py: Python,
        antennas: Option<&Any>,
        blocks: bool,
        threads: Option<&Any>,
    ) -> PyResult<Receiver> {
        let antennas = antennas.map_or(Ok(self.nr()), |antennas| arrays::count(antennas, "antennas"))?;
        let receiver = work::brief(py, || self.inner.receiver(antennas))?;
        Ok(Receiver::of(configure(receiver, blocks, thread_count(threads)?), antennas))
    }

    /// The Channel that the emulator has after `time` seconds.
    #[pyo3(signature = (time = 0.0))]
    fn channel(&self, py: Python, time: f64) -> PyResult<Channel> {
        work::brief(py, || self.inner.channel(time)).map(Channel)
    }

    /// Returns the channel's gains for `count` consecutive seeds, starting at the flowgraph's: complex64,
    /// with the shape (count, antennas, taps).
    fn draw_gains<'py>(&self, py: Python<'py>, count: &Any) -> PyResult<Any<'py>> {
        let count = arrays::count(count, "count")?;
        let taps = self.inner.waveguide_taps();
        let gains = work::any(py, |cancel| {
            let mut gains = arrays::reserve(count.saturating_mul(taps * self.nr()))?;
            self.inner.draw_gains(count, &mut gains, cancel).map(|()| gains)
        })?;
        arrays::shaped(py, gains, &[count, self.nr(), taps])
    }

    /// Opens a SoapySDR device, such as "driver=plutosdr", to receive with the flowgraph's [device] settings.
    fn radio_source(&self, py: Python, device: &str) -> PyResult<RadioSource> {
        work::any(py, |_| ReceiveStream::open(&self.inner, device)).map(RadioSource::of)
    }

    /// Opens a SoapySDR device to send, and the flowgraph's switch to select among `taps`.
    fn radio_sink(&self, py: Python, device: &str, taps: &Any) -> PyResult<RadioSink> {
        let taps = arrays::indices(taps, "taps")?;
        RadioSink::open(py, &self.inner, device, &taps)
    }

    #[classmethod]
    fn _restore(
        class: &Bound<PyType>,
        dump: &str,
        source: String,
        rule: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        Ok(Self { inner: work::brief(class.py(), || padsm::Flowgraph::from_json(dump))?, source, rule })
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Any<'py>, impl IntoPyObject<'py>)> {
        let state =
            (self.inner.to_json(), self.source.clone(), self.rule.as_ref().map(|rule| rule.clone_ref(py)));
        Ok((py.get_type::<Self>().getattr("_restore")?, state))
    }

    fn __repr__(&self, py: Python) -> PyResult<String> {
        let given = self.dict(py, self.inner.given_settings())?;
        let source = self.source.as_str().into_pyobject(py)?.repr()?;
        Ok(if given.is_empty() {
            format!("Flowgraph({source})")
        } else {
            format!("Flowgraph({source}, {given})")
        })
    }
}
