//! Writes the files of a recording, so that they appear together or not at all.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::Path;

use clap::ValueEnum;
use num_complex::Complex32;
use serde_json::Value;

use super::Report;
use crate::chain::Frame;
use crate::error::{Result, require};
use crate::files::{Output, is_standard_output, keep_apart};
use crate::radio::FeedSink;
use crate::recording::{DATA, Description, META, Name, TAPS, Verdict, annotation};
use crate::samples::{Cs16, Samples};
use crate::simd::Backend;
use crate::waveform::Feed;

/// How a recording's samples are stored.
#[derive(Clone, Copy, ValueEnum)]
pub enum Storage {
    #[value(name = "cf32_le")]
    Float,
    #[value(name = "ci16_le")]
    Short,
}

impl Storage {
    pub fn datatype(self) -> &'static str {
        match self {
            Self::Float => "cf32_le",
            Self::Short => "ci16_le",
        }
    }
}

pub struct Recorder {
    name: Name,
    description: Description,
    meta: Output,
    data: Output,
    taps: Option<Output>,
    /// Annotations wait on the disk, because the metadata that goes before them is not known yet.
    annotations: BufWriter<File>,
    frames: u64,
    samples: u64,
    /// Where the frame that is being sent began.
    frame_start: u64,
    backend: Backend,
    floats: Vec<Complex32>,
    shorts: Vec<Cs16>,
}

impl Recorder {
    /// `with_taps` makes it a transmit recording. It refuses to write over any of `inputs`.
    pub fn create(path: &Path, description: Description, with_taps: bool, inputs: &[&Path]) -> Result<Self> {
        let named = !is_standard_output(path) && !path.to_string_lossy().ends_with(std::path::is_separator);
        require!(named, "--record needs a name for the recording's files, such as run1");
        let name = Name::new(path);
        let create = |extension| {
            inputs.iter().try_for_each(|input| keep_apart("--record", &name.file(extension), input))?;
            Output::create(&name.file(extension))
        };
        let (meta, data, taps) = (create(META)?, create(DATA)?, with_taps.then(|| create(TAPS)).transpose()?);
        let spool = tempfile::tempfile_in(meta.path().parent().unwrap_or(path))
            .map_err(Output::failure(meta.path()))?;
        let annotations = BufWriter::new(spool);
        Ok(Self {
            name,
            description,
            meta,
            data,
            taps,
            annotations,
            frames: 0,
            samples: 0,
            frame_start: 0,
            backend: Backend::default(),
            floats: Vec::new(),
            shorts: Vec::new(),
        })
    }

    /// Appends whole samples, with the channels interleaved.
    pub fn write(&mut self, values: Samples) -> Result<()> {
        const { assert!(cfg!(target_endian = "little"), "samples are written as they lie in memory") };
        self.samples += (values.len() / self.description.channels) as u64;
        self.data.put(match self.description.datatype == Storage::Short.datatype() {
            true => bytemuck::cast_slice(values.shorts(self.backend, &mut self.shorts)),
            false => bytemuck::cast_slice(values.floats(self.backend, &mut self.floats)),
        })
    }

    /// Notes a frame that the receiver found in what has been written.
    pub fn annotate(&mut self, frame: &Frame) -> Result<()> {
        let start = frame.start.clamp(0, self.samples as i64) as u64;
        let samples = ((frame.slots * self.description.waveform.sps()) as u64).min(self.samples - start);
        let verdict = Verdict {
            ok: frame.payload.is_some(),
            snr_db: frame.snr_db,
            carrier_offset: frame.carrier_offset,
        };
        self.add(&annotation(start, samples, frame.sequence.into(), Some(verdict)))
    }

    fn add(&mut self, annotation: &Value) -> Result<()> {
        let comma = if self.frames > 0 { "," } else { "" };
        self.frames += 1;
        write!(self.annotations, "{comma}\n    {annotation}").map_err(Output::failure(self.meta.path()))
    }

    /// Names the files. A recording that is not `complete` never replaces one: it becomes `NAME.partial`.
    pub fn finish(mut self, complete: bool, report: &mut Report) -> Result<()> {
        let (head, tail) = self.description.around_annotations(self.samples);
        self.meta.put(head.as_bytes())?;
        let copied =
            self.annotations.rewind().and_then(|()| io::copy(self.annotations.get_mut(), &mut self.meta));
        copied.map_err(Output::failure(self.meta.path()))?;
        self.meta.put(tail.as_bytes())?;

        let (mut name, mut renamed) = (self.name, false);
        while !complete && [META, DATA].iter().any(|extension| name.file(extension).exists()) {
            (name, renamed) = (Name::new(&name.file(".partial")), true);
        }
        // The schedule of a recording that is replaced says nothing about the new samples.
        let stale_taps = (self.taps.is_none() && name.file(META).is_file()).then(|| name.file(TAPS));
        let mut files = Vec::new();
        for (extension, file) in [(DATA, Some(self.data)), (TAPS, self.taps), (META, Some(self.meta))] {
            let Some(mut file) = file else { continue };
            if renamed {
                file.rename(name.file(extension));
            }
            files.push(file);
        }
        Output::finish_together(files, stale_taps.as_deref())?;

        let Description { datatype, channels, .. } = self.description;
        let (path, plural) = (name.file(META), if channels == 1 { "" } else { "s" });
        report.line(
            "Recording",
            format!("{path:?}: {} samples of {datatype} on {channels} channel{plural}", self.samples),
        );
        report.key("recording", path.to_string_lossy());
        report.key("samples", self.samples);
        Ok(())
    }
}

impl FeedSink for Recorder {
    fn send(&mut self, feed: &Feed) -> Result<()> {
        self.write(Samples::Floats(&feed.samples))?;
        self.taps.iter_mut().try_for_each(|taps| taps.put(&feed.codes))?;
        if feed.ends_frame() {
            let start = std::mem::replace(&mut self.frame_start, self.samples);
            self.add(&annotation(start, self.samples - start, self.frames, None))?;
        }
        Ok(())
    }
}
