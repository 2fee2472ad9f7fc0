//! A recording of any format, in one file or several, as one stream of samples.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use num_complex::Complex32;

use super::lane::Lane;
use super::part::Part;
use super::{Format, Name, TAPS, container, timeline};
use crate::files::{Mapping, guard};
use crate::text::si;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::SampleSource;
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::modem::MAX_NR;
use padsm_phy::samples::Samples;
use padsm_phy::simd::Backend;

/// The most files in one recording.
const MOST_FILES: usize = 256;

/// Streams the samples of a recording, with one channel for each antenna.
pub struct Reader {
    /// One lane for each group of antennas that share their files.
    lanes: Vec<Lane>,
    has_ended: bool,
    sample_rate: Option<f64>,
    length: Option<u64>,
    samples: u64,
    backend: Backend,
    values: Vec<Complex32>,
    /// The `[waveform]` keys that the metadata states, with their values.
    pub(crate) waveform: Vec<(&'static str, String)>,
    /// The path at which a transmit recording has its tap schedule.
    pub(crate) schedule: PathBuf,
}

impl Reader {
    /// Opens a SigMF recording, collection or archive, a WAV file or a `.npy` file, detecting the format from
    /// the content. A SigMF name needs no extension, and `-` is standard input.
    ///
    /// # Errors
    /// If the recording cannot be read, is in an unsupported format, or has more than 4 channels.
    pub fn open(path: impl AsRef<Path>) -> std::result::Result<Self, Error> {
        Self::open_with([path], &Format::default())
    }

    /// Opens recordings that were made together, such as one file per antenna. Their channels are numbered in
    /// the order of `paths`. SigMF's `core:offset` and `core:global_index` align the files, and join the
    /// parts of a split recording. An antenna reads as zeros where it has no samples. If `format` has a
    /// datatype, raw sample files open too.
    ///
    /// # Errors
    /// As for [`open`](Self::open), or if the recordings differ in their rate, frequency, start time or waveform.
    pub fn open_with(
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        format: &Format,
    ) -> std::result::Result<Self, Error> {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().into()).collect();
        require!((1..=MOST_FILES).contains(&paths.len()), "give 1 to {MOST_FILES} recordings");
        require!(
            paths.iter().filter(|path| *path == Path::new("-")).count() <= 1,
            "standard input can be only one of the recordings; give the others as files"
        );
        require!(
            format.sample_rate.is_none_or(|rate| rate > 0.0 && rate < 1e18),
            "the sample rate has to be a positive number; correct --sample-rate"
        );
        let (mut parts, mut files) = (Vec::new(), Vec::new());
        for path in &paths {
            parts.extend(container::open(path, format, &mut files)?);
        }
        files.iter().try_for_each(|file| guard::reads(file))?;
        for Part { meta, path, .. } in &mut parts {
            meta.layout.datatype = format.datatype.unwrap_or(meta.layout.datatype);
            meta.layout.channels = format.channels.unwrap_or(meta.layout.channels);
            check_channels(meta.layout.channels)?;
            match (format.sample_rate, &meta.sample_rates[..]) {
                (Some(rate), _) => meta.sample_rates = vec![rate],
                (None, [first, second, ..]) => {
                    let [first, second] = [first, second].map(|rate| si(*rate, "S/s"));
                    return Err(Error::Invalid(format!(
                        "core:sample_rate changes from {first} to {second} in {path:?}; split the recording there, \
                         or give --sample-rate to read all of it at one rate"
                    )));
                }
                (None, _) => {}
            }
        }
        let sample_rate =
            agreed(&parts, |part| part.meta.sample_rates.first().copied(), |rate| si(*rate, "S/s"))?;
        let kilohertz =
            |part: &Part| part.meta.frequency.filter(|_| !format.aligned).map(|hertz| (hertz / 1e3).round());
        agreed(&parts, kilohertz, |kilohertz| format!("a core:frequency of {} MHz", kilohertz / 1e3))?;
        let stated = |part: &Part| Some(part.meta.waveform.clone()).filter(|keys| !keys.is_empty());
        let waveform = agreed(&parts, stated, |keys| crate::text::list(keys.iter().map(|(_, value)| value)))?;
        let lanes = timeline::arrange(parts, format.aligned)?;
        let names = Vec::from_iter(lanes.iter().map(|files| files[0].part.path.clone()));
        let lanes = Vec::from_iter(lanes.into_iter().map(Lane::new));
        check_channels(lanes.iter().map(|lane| lane.channels).sum())?;
        for (index, path) in paths.iter().enumerate() {
            require!(!paths[..index].contains(path), "{path:?} is given twice; give each antenna's own file");
        }
        let lengths = || lanes.iter().zip(&names).filter_map(|(lane, name)| Some((lane.length?, name)));
        if let (Some((least, short)), Some((most, long))) = (lengths().min(), lengths().max())
            && least < most
        {
            log::warn!(
                "{short:?} ends after {least} samples and {long:?} after {most}; the shorter recording is \
                 padded with zeros"
            );
        }
        Ok(Self {
            length: lengths().max().map(|(length, _)| length),
            lanes,
            has_ended: false,
            sample_rate,
            samples: 0,
            backend: Backend::default(),
            values: Vec::new(),
            waveform: waveform.unwrap_or_default(),
            schedule: Name::new(&paths[0]).file(TAPS),
        })
    }

    pub(crate) fn with_backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// Switches to reading from a memory mapping, if the recording is one file in a native sample format.
    /// Call it before the first read. The caller releases the mapping's pages, and checks
    /// [`Mapping::is_whole`] at the end.
    pub(crate) fn map(&mut self) -> Option<Arc<Mapping>> {
        let [lane] = &mut self.lanes[..] else { return None };
        let source = lane.only_source()?;
        source.stream.map(source.place.take()?)
    }

    /// The number of antennas.
    pub fn channels(&self) -> usize {
        self.lanes.iter().map(|lane| lane.channels).sum()
    }

    /// Samples per second, if the recording or its [`Format`] states it.
    pub fn sample_rate(&self) -> Option<f64> {
        self.sample_rate
    }

    /// The number of samples per channel, computed from the file sizes. `None` for a pipe.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// The samples that have been read from each channel.
    pub fn position(&self) -> u64 {
        self.samples
    }

    /// Returns the next samples with the channels interleaved, or `None` at the end. Integers are scaled so
    /// that their type's full range maps to ±1. A pipe that has been idle for 0.1 s gives an empty slice.
    ///
    /// # Errors
    /// If the disk or the pipe fails.
    pub fn read(&mut self) -> std::result::Result<Option<&[Complex32]>, Error> {
        let mut count = None::<usize>;
        for lane in &mut self.lanes {
            if lane.read_ahead(self.backend, &mut self.values)? {
                count = Some(count.unwrap_or(usize::MAX).min(lane.ahead.len() / lane.channels));
            }
        }
        self.has_ended = count.is_none();
        let Some(count) = count else { return Ok(None) };
        // Pad the antennas whose files have ended with zeros.
        for lane in self.lanes.iter_mut().filter(|lane| lane.ahead.is_empty()) {
            lane.ahead.resize(count * lane.channels, Complex32::ZERO);
        }
        self.values.clear();
        for sample in 0..count {
            for Lane { ahead, channels, .. } in &self.lanes {
                self.values.extend_from_slice(&ahead[sample * channels..][..*channels]);
            }
        }
        self.lanes.iter_mut().for_each(|lane| drop(lane.ahead.drain(..count * lane.channels)));
        self.samples += count as u64;
        Ok(Some(&self.values))
    }

    fn truncated_file(&self) -> Option<&Path> {
        self.lanes.iter().find_map(Lane::truncated_file).filter(|_| self.has_ended)
    }

    /// Call at the end. Returns whether the data ended in the middle of a sample, or was shorter than its
    /// metadata says.
    pub fn truncated(&self) -> bool {
        self.truncated_file().is_some()
    }

    /// Decodes the rest of the recording, and calls `report` with each frame. Get the receiver from
    /// [`Flowgraph::recording_receiver`](crate::Flowgraph::recording_receiver).
    ///
    /// # Errors
    /// If the recording cannot be read.
    pub fn decode(
        mut self,
        mut receiver: Receiver,
        cancel: &Cancel,
        mut report: impl FnMut(&Frame),
    ) -> Result<()> {
        while let Some(samples) = SampleSource::read(&mut self)?.filter(|_| !cancel.is_cancelled()) {
            receiver.take(samples, &mut report);
        }
        self.warn_if_truncated();
        receiver.finish(&mut report);
        Ok(())
    }

    /// Returns [`truncated`](Self::truncated), and warns if it is true.
    pub(crate) fn warn_if_truncated(&self) -> bool {
        let cut = self.truncated_file();
        cut.inspect(|path| {
            log::warn!("{path:?} is truncated: it was read as far as it goes, {} samples", self.samples)
        })
        .is_some()
    }
}

fn check_channels(channels: usize) -> Result<()> {
    require!(
        (1..=MAX_NR).contains(&channels),
        "the recording has {channels} channels, and the receiver takes 1 to {MAX_NR}; extract the wanted \
         ones into a new recording"
    );
    Ok(())
}

/// Returns the `value` that all parts share, ignoring parts that state none. Fails if two parts differ.
fn agreed<T: PartialEq>(
    parts: &[Part],
    value: impl Fn(&Part) -> Option<T>,
    spell: impl Fn(&T) -> String,
) -> Result<Option<T>> {
    let mut values = parts.iter().filter_map(|part| Some((value(part)?, &part.path)));
    let Some((first, path)) = values.next() else { return Ok(None) };
    match values.find(|(other, _)| *other != first) {
        None => Ok(Some(first)),
        Some((other, other_path)) => Err(Error::Invalid(format!(
            "{path:?} has {} and {other_path:?} has {}; give recordings that were made together",
            spell(&first),
            spell(&other)
        ))),
    }
}

impl SampleSource for Reader {
    fn antennas(&self) -> usize {
        self.channels()
    }

    /// Fast path: return a single file's samples in their stored format, without copying.
    fn read(&mut self) -> Result<Option<Samples<'_>>> {
        if self.lanes.len() > 1 || self.lanes[0].only_source().is_none() {
            return Ok(Reader::read(self)?.map(Samples::Floats));
        }
        let channels = self.lanes[0].channels;
        let stream = &mut self.lanes[0].only_source().expect("the lane has one file left").stream;
        stream.pause_at(None);
        let samples = stream.read(self.backend)?;
        self.samples += samples.map_or(0, |samples| samples.len() / channels) as u64;
        self.has_ended = samples.is_none();
        Ok(samples)
    }
}
