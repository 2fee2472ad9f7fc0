//! Recordings.

use std::path::{Path, PathBuf};

use padsm::Error;
use padsm::recording::{Description, Format, Reader, Storage, Writer};
use pyo3::prelude::*;
use pyo3::types::PyString;

use crate::arrays::{self, Any, Samples};
use crate::streams::{Feed, each_frame};
use crate::work::{self, invalid, pieces};

/// A recording on disk: SigMF, WAV, .npy or raw samples. If each antenna has its own file, give several
/// paths.
///
/// Raw samples need their `datatype`, such as "cf32_le". The keywords override any metadata. `aligned=True`
/// treats the files as sample-aligned, ignoring any offsets and gaps that they state. Flowgraph.receive
/// decodes a recording in constant memory, and Flowgraph.record writes one.
#[pyclass(frozen, module = "padsm")]
#[derive(Clone)]
pub struct Recording {
    paths: Vec<PathBuf>,
    format: Format,
    /// The number of antennas.
    #[pyo3(get)]
    channels: usize,
    /// Samples per second, if that is stated.
    #[pyo3(get)]
    sample_rate: Option<f64>,
    /// The number of samples per channel, computed from the file sizes.
    #[pyo3(get)]
    length: Option<u64>,
}

impl Recording {
    /// Returns a `Recording` if `value` is one or is a path to one, and otherwise `None`.
    pub fn named_by(value: &Any) -> PyResult<Option<Self>> {
        if value.is_instance_of::<PyString>() || value.hasattr("__fspath__")? {
            let (paths, format) = (vec![value.extract()?], Format::default());
            return Ok(Some(Self { paths, format, channels: 0, sample_rate: None, length: None }));
        }
        Ok(value.cast::<Self>().ok().map(|recording| recording.get().clone()))
    }

    pub fn open(&self) -> Result<Reader, Error> {
        Reader::open_with(&self.paths, &self.format)
    }
}

#[pymethods]
impl Recording {
    #[new]
    #[pyo3(signature = (*paths, datatype = None, channels = None, sample_rate = None, aligned = false))]
    fn new(
        py: Python,
        paths: Vec<PathBuf>,
        datatype: Option<&str>,
        channels: Option<&Any>,
        sample_rate: Option<f64>,
        aligned: bool,
    ) -> PyResult<Self> {
        let mut format = Format::default();
        format.aligned = aligned;
        format.channels = channels.map(|channels| arrays::count(channels, "channels")).transpose()?;
        work::any(py, |_| {
            (format.datatype, format.sample_rate) = (datatype.map(str::parse).transpose()?, sample_rate);
            let reader = Reader::open_with(&paths, &format)?;
            Ok(Self {
                paths,
                format,
                channels: reader.channels(),
                sample_rate: reader.sample_rate(),
                length: reader.length(),
            })
        })
    }

    /// Up to `count` samples from the sample `start` on, or all of them: complex64, (samples, antennas).
    #[pyo3(signature = (start = None, count = None), text_signature = "($self, start=0, count=None)")]
    fn read<'py>(&self, py: Python<'py>, start: Option<&Any>, count: Option<&Any>) -> PyResult<Any<'py>> {
        let start = start.map_or(Ok(0), |start| arrays::count(start, "start"))?;
        let count = count.map_or(Ok(usize::MAX), |count| arrays::count(count, "count"))?;
        let (values, channels) = work::any(py, |cancel| {
            let mut reader = self.open()?;
            let (channels, left) =
                (reader.channels(), reader.length().map(|length| (length as usize).saturating_sub(start)));
            let (wanted, mut skipped) =
                (count.min(left.unwrap_or(usize::MAX)).saturating_mul(channels), start * channels);
            let mut values = arrays::reserve(wanted)?;
            while values.len() < wanted && !cancel.is_cancelled() {
                let Some(piece) = reader.read()? else { break };
                let (before, rest) = piece.split_at(skipped.min(piece.len()));
                skipped -= before.len();
                values.extend_from_slice(&rest[..rest.len().min(wanted - values.len())]);
            }
            Ok((values, channels))
        })?;
        arrays::rows(py, values, channels)
    }

    fn __repr__(&self) -> String {
        let length = self.length.map_or(String::new(), |length| format!("{length} samples on "));
        let rate = self.sample_rate.map_or(String::new(), |rate| format!(" at {} MS/s", rate / 1e6));
        format!("<Recording {:?}: {length}{} channels{rate}>", self.paths[0], self.channels)
    }
}

/// Writes samples or a `Feed` as a SigMF recording, and returns the path of its metadata. If it is
/// interrupted, no file is left.
pub fn write(name: &Path, samples: &Any, datatype: &str, mut about: Description) -> PyResult<PathBuf> {
    let py = samples.py();
    let Some(storage) =
        [Storage::Cf32, Storage::Ci16].into_iter().find(|storage| storage.to_string() == datatype)
    else {
        return invalid(format!("the datatype is {datatype:?}; use cf32_le or ci16_le"));
    };
    about.storage = storage;
    let writer = if let Ok(feed) = samples.cast::<Feed>() {
        let arrays = feed.get().arrays(py)?;
        let (samples, codes) = (arrays.0.as_slice()?, arrays.1.as_slice()?);
        work::any(py, |cancel| {
            let (sps, mut writer) = (about.waveform.sps(), Writer::create_feed(name, about)?);
            each_frame(sps, (samples, codes), cancel, |frame| writer.write_feed(frame)).map(|()| writer)
        })?
    } else {
        let (samples, channels) = Samples::read(samples)?;
        about.channels = channels;
        let (floats, shorts) = samples.values()?;
        work::any(py, |cancel| {
            let mut writer = Writer::create(name, about)?;
            pieces(floats, channels << 14, cancel).try_for_each(|piece| writer.write(piece))?;
            pieces(shorts, channels << 14, cancel).try_for_each(|piece| writer.write_cs16(piece))?;
            Ok(writer)
        })?
    };
    work::brief(py, || Ok(writer.finish()?.path))
}
