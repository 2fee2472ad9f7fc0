//! Writes the files of a SigMF recording, so that they appear together or not at all.

use std::fmt;
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use num_complex::Complex32;
use serde::Serialize;
use serde_json::Value;

use super::meta::{Verdict, annotation};
use super::{DATA, Description, META, Name, Storage, TAPS};
use crate::files::{Output, PARTIAL, guard, is_standard_output};
use crate::text::counted;
use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::FeedSink;
use padsm_phy::chain::Frame;
use padsm_phy::modem::MAX_NR;
use padsm_phy::samples::{Cs16, Samples};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Feed;

/// Bytes of samples per write. Linux's page cache holds a file in pieces up to the write size, and large
/// pieces are faster to memory-map later.
const WRITE_BYTES: usize = 2 << 20;

/// A recording that has been written.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Recorded {
    /// The path of the recording's `.sigmf-meta` file.
    #[serde(rename = "recording", serialize_with = "crate::files::lossy")]
    pub path: PathBuf,
    /// The number of samples per channel.
    pub samples: u64,
    #[serde(skip)]
    storage: Storage,
    #[serde(skip)]
    channels: usize,
}

impl fmt::Display for Recorded {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { path, samples, storage, channels } = self;
        write!(
            formatter,
            "{path:?}: {} of {storage} on {}",
            counted(samples, "sample"),
            counted(channels, "channel")
        )
    }
}

/// Writes a SigMF recording. Its files grow as `NAME.partial.*` until [`finish`](Self::finish), and dropping the
/// writer removes them.
pub struct Writer {
    name: Name,
    description: Description,
    meta: Output,
    data: Output,
    taps: Option<Output>,
    /// A temporary file that spools the annotations, because the metadata that precedes them is not known
    /// until the end.
    annotations: BufWriter<File>,
    frames: u64,
    /// The latest received frame: its first sample, length, number and result. Its annotation is held back
    /// until the next frame or the end, because the frame may run past the end of the recording.
    held: Option<(u64, u64, u64, Verdict)>,
    samples: u64,
    /// The first sample of the frame that is being written to a transmit recording.
    frame_start: u64,
    backend: Backend,
    floats: Vec<Complex32>,
    shorts: Vec<Cs16>,
}

/// Returns the name under which an incomplete recording is kept: `NAME.partial`.
fn partial(name: &Name) -> Name {
    Name::new(&name.file(PARTIAL))
}

fn create(name: &Name, extension: &str) -> Result<Output> {
    let buffer_bytes = if extension == DATA { WRITE_BYTES } else { 1 << 16 };
    Output::in_set(&name.file(extension), &partial(name).file(extension), buffer_bytes)
}

impl Writer {
    /// Begins `NAME.sigmf-meta` and `NAME.sigmf-data`.
    ///
    /// # Errors
    /// If the files cannot be written, there are not 1 to 4 channels, or the rate is not positive.
    pub fn create(name: impl AsRef<Path>, description: Description) -> std::result::Result<Self, Error> {
        let (path, channels) = (name.as_ref(), description.channels);
        let named = !is_standard_output(path) && !path.to_string_lossy().ends_with(std::path::is_separator);
        require!(named, "--record needs a name for the recording's files, such as run1");
        require!(
            (1..=MAX_NR).contains(&channels),
            "a recording has 1 to {MAX_NR} channels, not {channels}; give one for each receive antenna"
        );
        require!(
            [description.sample_rate, description.symbol_rate]
                .iter()
                .flatten()
                .all(|&rate| rate > 0.0 && rate < 1e18),
            "a recording's rates have to be positive numbers; correct its sample rate and symbol rate"
        );
        let name = Name::new(path);
        // Register the `.taps` file as an output too, because replacing a recording removes its old tap
        // schedule.
        guard::writes(&name.file(TAPS))?;
        let (meta, data) = (create(&name, META)?, create(&name, DATA)?);
        let spool = tempfile::tempfile_in(meta.path().parent().unwrap_or(path))
            .map_err(Output::failure(meta.path()))?;
        Ok(Self {
            name,
            description,
            meta,
            data,
            taps: None,
            annotations: BufWriter::new(spool),
            frames: 0,
            held: None,
            samples: 0,
            frame_start: 0,
            backend: Backend::default(),
            floats: Vec::new(),
            shorts: Vec::new(),
        })
    }

    /// Begins a transmit recording, which also has `NAME.taps`. Fill it with [`write_feed`](Self::write_feed).
    ///
    /// # Errors
    /// As for [`create`](Self::create).
    pub fn create_feed(name: &Path, description: Description) -> Result<Self> {
        let writer = Self::create(name, description)?;
        Ok(Self { taps: Some(create(&writer.name, TAPS)?), ..writer })
    }

    /// Appends whole samples, with the channels interleaved.
    ///
    /// # Errors
    /// If the number of values is not a multiple of the number of channels, or the write fails.
    pub fn write(&mut self, values: &[Complex32]) -> std::result::Result<(), Error> {
        self.check_whole(values.len())?;
        self.put(Samples::Floats(values))
    }

    /// Like [`write`](Self::write), for 16-bit I and Q.
    ///
    /// # Errors
    /// If the number of values is not a multiple of the number of channels, or the write fails.
    pub fn write_cs16(&mut self, values: &[[i16; 2]]) -> Result<()> {
        self.check_whole(values.len()).and_then(|()| self.put(Samples::Shorts(values)))
    }

    /// Appends a transmitter's samples and tap codes. A feed that ends a frame gets an annotation.
    ///
    /// # Errors
    /// If the disk fails.
    pub fn write_feed(&mut self, feed: &Feed) -> Result<()> {
        self.send(feed)
    }

    fn check_whole(&self, count: usize) -> Result<()> {
        let channels = self.description.channels;
        require!(
            count.is_multiple_of(channels),
            "{count} values are not whole samples of {channels} channels; give a multiple of {channels}"
        );
        Ok(())
    }

    /// Appends floats or 16-bit values.
    pub(crate) fn put(&mut self, values: Samples) -> Result<()> {
        const { assert!(cfg!(target_endian = "little"), "samples are written as they lie in memory") };
        self.samples += (values.len() / self.description.channels) as u64;
        self.data.put(match self.description.storage {
            Storage::Ci16 => bytemuck::cast_slice(values.shorts(self.backend, &mut self.shorts)),
            Storage::Cf32 => bytemuck::cast_slice(values.floats(self.backend, &mut self.floats)),
        })
    }

    /// Adds an annotation for a frame that a receiver decoded from the samples written so far.
    ///
    /// # Errors
    /// If the disk fails.
    pub fn annotate(&mut self, frame: &Frame) -> std::result::Result<(), Error> {
        let start = frame.start.max(0) as u64;
        let Description { sample_rate, symbol_rate, waveform, .. } = self.description;
        let sps =
            sample_rate.zip(symbol_rate).map_or(waveform.sps() as f64, |(samples, slots)| samples / slots);
        let samples = (frame.slots as f64 * sps) as u64;
        let verdict = Verdict {
            ok: frame.payload.is_some(),
            snr_db: frame.snr_db,
            carrier_offset: frame.carrier_offset,
        };
        self.release_held()?;
        self.held = Some((start, samples, frame.sequence.into(), verdict));
        Ok(())
    }

    fn release_held(&mut self) -> Result<()> {
        let Some((start, samples, number, verdict)) = self.held.take() else { return Ok(()) };
        let start = start.min(self.samples);
        self.add(&annotation(start, samples.min(self.samples - start), number, Some(verdict)))
    }

    fn add(&mut self, annotation: &Value) -> Result<()> {
        let comma = if self.frames > 0 { "," } else { "" };
        self.frames += 1;
        write!(self.annotations, "{comma}\n    {annotation}").map_err(Output::failure(self.meta.path()))
    }

    /// Writes the metadata and gives the files their final names, replacing any recording of that name.
    ///
    /// # Errors
    /// If writing fails. An earlier recording of that name then stays intact.
    pub fn finish(self) -> std::result::Result<Recorded, Error> {
        self.close(true)
    }

    /// Names the recording `NAME` if it is `whole`, and otherwise `NAME.partial`.
    pub(crate) fn close(mut self, whole: bool) -> Result<Recorded> {
        self.release_held()?;
        let (head, tail) = self.description.around_annotations(self.samples);
        self.meta.put(head.as_bytes())?;
        let copied =
            self.annotations.rewind().and_then(|()| io::copy(self.annotations.get_mut(), &mut self.meta));
        copied.map_err(Output::failure(self.meta.path()))?;
        self.meta.put(tail.as_bytes())?;

        let name = if whole { self.name } else { partial(&self.name) };
        // Remove the tap schedule of the recording being replaced, because it does not belong to the new
        // samples.
        let stale_taps = (self.taps.is_none() && name.file(META).is_file()).then(|| name.file(TAPS));
        let files = [Some(self.data), self.taps, Some(self.meta)].into_iter().flatten().collect();
        Output::finish_set(files, stale_taps.as_deref(), whole)?;
        let Description { storage, channels, .. } = self.description;
        Ok(Recorded { path: name.file(META), samples: self.samples, storage, channels })
    }
}

impl FeedSink for Writer {
    fn send(&mut self, feed: &Feed) -> Result<()> {
        self.put(Samples::Floats(&feed.samples))?;
        self.taps.iter_mut().try_for_each(|taps| taps.put(&feed.codes))?;
        if feed.ends_frame() {
            let start = std::mem::replace(&mut self.frame_start, self.samples);
            self.add(&annotation(start, self.samples - start, self.frames, None))?;
        }
        Ok(())
    }
}
