//! A recording of any format, in one file or several, as one stream of samples.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use num_complex::Complex32;

use super::container;
use super::part::Part;
use super::stream::Stream;
use super::{Format, Name, TAPS};
use crate::files::{Mapping, guard};
use crate::text::si;
use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::SampleSource;
use padsm_phy::modem::MAX_NR;
use padsm_phy::samples::Samples;
use padsm_phy::simd::Backend;

/// One data file, and the values that have been read from it ahead of the other files.
struct Source {
    path: PathBuf,
    stream: Stream,
    place: Option<(File, u64)>,
    ahead: Vec<Complex32>,
}

/// Streams the samples of a recording, with one channel for each antenna.
pub struct Reader {
    sources: Vec<Source>,
    /// The source whose end has ended the recording.
    ended: Option<usize>,
    sample_rate: Option<f64>,
    length: Option<u64>,
    samples: u64,
    backend: Backend,
    values: Vec<Complex32>,
    /// The keys of `[waveform]` that the metadata states.
    pub(crate) waveform: Vec<(&'static str, String)>,
    /// Where its tap schedule is, if it is a transmit recording.
    pub(crate) schedule: PathBuf,
}

impl Reader {
    /// Opens a SigMF recording, collection or archive, a WAV file or a `.npy` file. Its content tells
    /// which. A SigMF name needs no extension, and `-` is standard input.
    ///
    /// # Errors
    /// If it cannot be read, is in another format, or has more than 4 channels.
    pub fn open(path: impl AsRef<Path>) -> std::result::Result<Self, Error> {
        Self::open_with([path], &Format::default())
    }

    /// Opens recordings that were made together, such as a file for each antenna. Their channels follow
    /// each other in this order, and the shortest ends them all. With a datatype, bare samples open too.
    ///
    /// # Errors
    /// As for [`open`](Self::open), or if the recordings differ in their rate or their waveform.
    pub fn open_with(
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        format: &Format,
    ) -> std::result::Result<Self, Error> {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().into()).collect();
        require!((1..=MAX_NR).contains(&paths.len()), "give 1 to {MAX_NR} recordings, one for each antenna");
        require!(
            paths.iter().filter(|path| *path == Path::new("-")).count() <= 1,
            "standard input can be only one of the recordings; give the others as files"
        );
        require!(
            format.sample_rate.is_none_or(|rate| rate > 0.0 && rate < 1e18),
            "the sample rate has to be a positive number"
        );
        let (mut parts, mut files) = (Vec::new(), Vec::new());
        for path in &paths {
            parts.extend(container::open(path, format, &mut files)?);
        }
        files.iter().try_for_each(|file| guard::reads(file))?;
        if let Some(path) =
            paths.iter().enumerate().find_map(|(n, path)| paths[..n].contains(path).then_some(path))
        {
            log::warn!("{path:?} is given twice, which adds no antenna; give each antenna's own file");
        }
        for Part { meta, .. } in &mut parts {
            meta.layout.datatype = format.datatype.unwrap_or(meta.layout.datatype);
            meta.layout.channels = format.channels.unwrap_or(meta.layout.channels);
            meta.sample_rate = format.sample_rate.or(meta.sample_rate);
        }
        let channels = parts.iter().fold(0, |sum: usize, part| sum.saturating_add(part.meta.layout.channels));
        require!(
            channels <= MAX_NR && parts.iter().all(|part| part.meta.layout.channels > 0),
            "the recording has {channels} channels, and the receiver takes 1 to {MAX_NR}; extract those"
        );

        let sample_rate = agreed(&parts, |part| part.meta.sample_rate, |rate| si(*rate, "S/s"))?;
        let stated = |part: &Part| Some(part.meta.waveform.clone()).filter(|keys| !keys.is_empty());
        let waveform = agreed(&parts, stated, |keys| crate::text::list(keys.iter().map(|(_, value)| value)))?;
        let lengths = || parts.iter().filter_map(|part| Some((part.length()?, &part.path)));
        if let (Some((least, short)), Some((most, long))) = (lengths().min(), lengths().max())
            && least < most
        {
            log::warn!("{short:?} has {least} samples and {long:?} has {most}; the shorter one ends both");
        }
        let (length, backend) = (lengths().min().map(|(length, _)| length), Backend::default());
        let source = |Part { path, input, size, place, meta }| Source {
            path,
            place,
            stream: Stream::new(input, size, meta.layout),
            ahead: Vec::new(),
        };
        Ok(Self {
            sources: parts.into_iter().map(source).collect(),
            ended: None,
            sample_rate,
            length,
            samples: 0,
            backend,
            values: Vec::new(),
            waveform: waveform.unwrap_or_default(),
            schedule: Name::new(&paths[0]).file(TAPS),
        })
    }

    pub(crate) fn with_backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// Has a single file's samples come straight from a mapping, if their form allows. Call it before any is read.
    /// The caller releases the mapping's pages, and checks at the end that it is whole.
    pub(crate) fn map(&mut self) -> Option<Arc<Mapping>> {
        let [source] = &mut self.sources[..] else { return None };
        source.stream.map(source.place.take()?)
    }

    /// The number of antennas.
    pub fn channels(&self) -> usize {
        self.sources.iter().map(|source| source.stream.channels()).sum()
    }

    /// Samples per second, if the recording or its [`Format`] states it.
    pub fn sample_rate(&self) -> Option<f64> {
        self.sample_rate
    }

    /// The samples on each channel, going by the size of the files. A pipe has no size.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// The samples that have been read from each channel.
    pub fn position(&self) -> u64 {
        self.samples
    }

    /// The next whole samples, with the channels interleaved, or `None` at the end. An integer's whole
    /// word is full scale. A pipe that has been idle for 0.1 s gives an empty piece.
    ///
    /// # Errors
    /// If the disk or the pipe fails.
    pub fn read(&mut self) -> std::result::Result<Option<&[Complex32]>, Error> {
        let count = self.read_ahead()?;
        self.values.clear();
        for sample in 0..count.unwrap_or(0) {
            for Source { stream, ahead, .. } in &self.sources {
                self.values.extend_from_slice(&ahead[sample * stream.channels()..][..stream.channels()]);
            }
        }
        let Some(count) = count else { return Ok(None) };
        self.sources
            .iter_mut()
            .for_each(|source| drop(source.ahead.drain(..count * source.stream.channels())));
        self.samples += count as u64;
        Ok(Some(&self.values))
    }

    /// Reads from each file that has nothing left over, and gives the samples that all of them have.
    fn read_ahead(&mut self) -> Result<Option<usize>> {
        for (index, source) in
            self.sources.iter_mut().enumerate().filter(|(_, source)| source.ahead.is_empty())
        {
            let Some(samples) = source.stream.read(self.backend)? else {
                self.ended = Some(index);
                return Ok(None);
            };
            source.ahead.extend_from_slice(samples.floats(self.backend, &mut self.values));
        }
        Ok(self.sources.iter().map(|source| source.ahead.len() / source.stream.channels()).min())
    }

    /// At the end: whether the data stopped inside a sample, or short of what its metadata says.
    pub fn truncated(&self) -> bool {
        self.ended.is_some_and(|index| self.sources[index].stream.truncated())
    }

    /// The same, with a warning if it did.
    pub(crate) fn warn_if_truncated(&self) -> bool {
        let cut = self.ended.filter(|_| self.truncated()).map(|index| &self.sources[index].path);
        cut.inspect(|path| {
            log::warn!("{path:?} is truncated: it was read as far as it goes, {} samples", self.samples)
        })
        .is_some()
    }
}

/// The value that all the parts give, of those that give one.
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

    /// A single file's samples come as they are stored, with no copy.
    fn read(&mut self) -> Result<Option<Samples<'_>>> {
        if self.sources.len() > 1 || !self.sources[0].ahead.is_empty() {
            return Ok(Reader::read(self)?.map(Samples::Floats));
        }
        let stream = &mut self.sources[0].stream;
        let channels = stream.channels();
        let samples = stream.read(self.backend)?;
        self.samples += samples.map_or(0, |samples| samples.len() / channels) as u64;
        self.ended = samples.is_none().then_some(0);
        Ok(samples)
    }
}
