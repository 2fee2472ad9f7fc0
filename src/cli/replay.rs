//! Opens a recording for `--replay`, and works out its waveform from its metadata and the flags.

use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::Global;
use super::settings::Settings;
use crate::error::{Error, Result, require};
use crate::files;
use crate::flowgraph::Flowgraph;
use crate::flowgraph::units::HERTZ;
use crate::recording::{DATA, Datatype, Layout, META, Meta, Name, Reader, Storage};
use crate::text::si;

/// What a file without metadata cannot say for itself.
#[derive(Args, Default)]
#[command(next_help_heading = "Files without metadata")]
pub struct Format {
    /// The sample format, such as cf32_le (GNU Radio) or ci16_le (rx_samples_to_file)
    #[arg(long, value_name = "TYPE", visible_alias = "format")]
    datatype: Option<Datatype>,
    /// The number of interleaved channels [default: 1]
    #[arg(long, value_name = "N")]
    channels: Option<usize>,
    /// Samples per second
    #[arg(long, value_name = "RATE", value_parser = |text: &str| HERTZ.parse(text, [1.0, 1e12]).map_err(|problem| format!("it {problem}")))]
    sample_rate: Option<f64>,
}

/// The values of `--record-type`.
pub fn storage() -> impl TypedValueParser<Value = Storage> {
    PossibleValuesParser::new(["cf32_le", "ci16_le"])
        .map(|name| if name == "ci16_le" { Storage::Ci16 } else { Storage::Cf32 })
}

pub struct Replay {
    pub reader: Reader,
    pub flowgraph: Flowgraph,
    /// Known if the recording or a flag states it.
    pub symbol_rate: Option<f64>,
    /// The samples in the file, roughly, if it is a file.
    pub length: Option<u64>,
    /// The data file, and the metadata file if there is one.
    pub files: Vec<PathBuf>,
}

impl Replay {
    pub fn open(path: &Path, format: &Format, settings: &Settings, global: &Global) -> Result<Self> {
        let (mut meta, files) = find(path, format)?;
        Name::new(path)
            .files()
            .iter()
            .filter(|file| file.exists())
            .try_for_each(|file| files::guard::reads(file))?;
        meta.layout.datatype = format.datatype.unwrap_or(meta.layout.datatype);
        meta.layout.channels = format.channels.unwrap_or(meta.layout.channels);
        let (flowgraph, symbol_rate) =
            waveform(format.sample_rate.or(meta.sample_rate), meta.waveform, settings, global)?;

        let (mut input, size) = files::open_input(&files[0])?;
        if size.is_none() {
            input = Box::new(files::Pipe::new(input)?);
        }
        let sample_bytes = (meta.layout.datatype.size() as u64).saturating_mul(meta.layout.channels as u64);
        let reader = Reader::new(global.simd, input, size, meta.layout)?;
        Ok(Self { reader, flowgraph, symbol_rate, length: size.map(|size| size / sample_bytes), files })
    }

    /// Warns, after the last read, if the file was cut short.
    pub fn warn_if_truncated(&self) -> bool {
        if self.reader.truncated() {
            log::warn!(
                "{:?} is truncated: it was read as far as it goes, {} samples",
                self.files[0],
                self.reader.samples()
            );
        }
        self.reader.truncated()
    }
}

/// The metadata, and the data file followed by the metadata file.
fn find(path: &Path, format: &Format) -> Result<(Meta, Vec<PathBuf>)> {
    let name = Name::new(path);
    let (meta_path, is_pipe) = (name.file(META), path == Path::new("-"));
    if !is_pipe && (meta_path.exists() || path == meta_path) {
        let meta = Meta::read(&meta_path)?;
        let data = meta.dataset.as_ref().map_or(name.file(DATA), |dataset| meta_path.with_file_name(dataset));
        require!(data.exists(), "the data file {data:?} is missing; put it beside {meta_path:?}");
        return Ok((meta, vec![data, meta_path]));
    }
    let data = if is_pipe || path.exists() { path.into() } else { name.file(DATA) };
    require!(
        is_pipe || data.exists(),
        "there is no recording {path:?}, with or without {META}; check the path"
    );
    require!(
        data.extension().is_none_or(|extension| extension != "sigmf"),
        "{data:?} is a SigMF archive; unpack it with tar first"
    );
    let Some(datatype) = format.datatype else {
        let source =
            if is_pipe { "standard input".into() } else { format!("{data:?}, which has no {META} file,") };
        return Err(Error::Invalid(format!(
            "{source} does not say how its samples are stored; give --datatype, such as cf32_le"
        )));
    };
    let layout = Layout { datatype, channels: 1, headers: Vec::new(), trailing_bytes: 0, promised: 0 };
    Ok((Meta { layout, dataset: None, sample_rate: None, waveform: Vec::new() }, vec![data]))
}

/// The flowgraph with the recording's waveform, and the symbol rate if it is known.
fn waveform(
    sample_rate: Option<f64>,
    mut stated: Vec<(&str, String)>,
    settings: &Settings,
    global: &Global,
) -> Result<(Flowgraph, Option<f64>)> {
    let (sps_given, rate_given) = settings.rate_flags();
    let sps_stated = stated.iter().any(|(key, _)| *key == "waveform.sps");
    let mut flowgraph = settings.for_radio(global, &stated)?;
    match sample_rate {
        Some(sample_rate) if rate_given && !sps_given && !sps_stated => {
            let sps = sample_rate / flowgraph.symbol_rate();
            let ratio = format!(
                "{} at {} is {sps:.2} samples per slot",
                si(sample_rate, "S/s"),
                si(flowgraph.symbol_rate(), "sym/s")
            );
            require!(sps < 256.5, "{ratio}, and the limit is 256; decimate the recording first");
            require!(
                sps > 2.5 && (sps / sps.round() - 1.0).abs() < 2e-4,
                "{ratio}; resample it to a whole number from 3 to 256"
            );
            stated.push(("waveform.sps", sps.round().to_string()));
            flowgraph = settings.for_radio(global, &stated)?;
        }
        Some(sample_rate) if !rate_given => {
            flowgraph.setup.symbol_rate = sample_rate / flowgraph.waveform().sps() as f64
        }
        _ => {}
    }
    let symbol_rate = (rate_given || sample_rate.is_some()).then_some(flowgraph.symbol_rate());
    Ok((flowgraph, symbol_rate))
}
