//! The `.sigmf-meta` file: reading what any program wrote, and writing our own.

use std::io::{self, BufReader, Read};
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::timeline::Timing;
use super::{Datatype, Description, unreadable};
use crate::files;
use crate::text;
use padsm_common::error::{Error, Result, require};
use padsm_phy::waveform::Pulse;

/// The version of the `padsm` extension. A later major version means that this release cannot read it.
const EXTENSION: &str = "1.0.0";
/// The version of the `padsm` extension in a file that uses the key `padsm:symbol_rate`.
const WITH_SYMBOL_RATE: &str = "1.1.0";
/// A metadata file up to this size is read whole, with the usual handling of encodings. A larger one is
/// streamed as UTF-8, which SigMF requires, so that its annotations take no memory.
const TEXT_LIMIT: u64 = 8 << 20;

/// Where the samples are in a data file.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub datatype: Datatype,
    pub channels: usize,
    /// The capture headers in order: the sample that each precedes, and its length in bytes.
    pub headers: Vec<(u64, u64)>,
    pub trailing_bytes: u64,
    /// The minimum number of samples that the metadata implies. A shorter file is truncated.
    pub promised: u64,
}

/// A recording's metadata, from any format.
#[derive(Clone, Debug)]
pub struct Meta {
    pub layout: Layout,
    /// The data file's name from `core:dataset`, if it is not `NAME.sigmf-data`.
    pub dataset: Option<String>,
    /// Each distinct sample rate that the metadata states, in order.
    pub sample_rates: Vec<f64>,
    /// The centre frequency of the first capture.
    pub frequency: Option<f64>,
    pub timing: Timing,
    /// The `[waveform]` keys that the metadata states, with their values.
    pub waveform: Vec<(&'static str, String)>,
}

#[derive(Deserialize)]
#[serde(expecting = "a JSON object")]
pub struct Document {
    global: Map<String, Value>,
    #[serde(default, alias = "capture")]
    captures: Option<Vec<Capture>>,
}

#[derive(Deserialize)]
#[serde(expecting = "a capture object")]
struct Capture {
    #[serde(rename = "core:sample_start")]
    start: Option<Value>,
    #[serde(rename = "core:header_bytes")]
    header_bytes: Option<Value>,
    #[serde(rename = "core:global_index")]
    global_index: Option<Value>,
    #[serde(rename = "core:datetime")]
    datetime: Option<Value>,
    #[serde(rename = "core:frequency")]
    frequency: Option<Value>,
    /// SigMF has this key only in `global`, but some recorders put it here.
    #[serde(rename = "core:sample_rate")]
    sample_rate: Option<Value>,
}

/// Reads the non-negative number stored under `key`. It also accepts a string, as some programs write.
fn number(key: &str, value: Option<&Value>) -> Result<Option<f64>> {
    let Some(value) = value.filter(|value| !value.is_null()) else { return Ok(None) };
    let number = value
        .as_f64()
        .or_else(|| value.as_str()?.trim().parse().ok())
        .filter(|number| (0.0..1e18).contains(number));
    require!(number.is_some(), "{key} is {:.40}; write a number that is not negative", value.to_string());
    Ok(number)
}

fn count(key: &str, value: Option<&Value>) -> Result<Option<u64>> {
    let number = number(key, value)?;
    require!(number.is_none_or(|number| number.fract() == 0.0), "{key} has a fraction; write a whole number");
    // Prefer the exact integer: a sample index counted from the Unix epoch has more digits than an `f64`
    // holds.
    Ok(number.map(|number| value.and_then(Value::as_u64).unwrap_or(number as u64)))
}

/// Reads and parses a JSON file. The outer error means that the file cannot be read, and the inner one that
/// it is not valid JSON.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<serde_json::Result<T>> {
    match path.metadata().map_or(0, |about| about.len()) {
        ..=TEXT_LIMIT => Ok(serde_json::from_str(&text::read(path, "SigMF metadata file", TEXT_LIMIT)?)),
        size => parse(files::open_file(path, "SigMF metadata file")?, size).map_err(unreadable(path)),
    }
}

/// Parses `size` bytes of JSON from any input, such as an archive.
pub fn parse<T: DeserializeOwned>(mut input: impl Read, size: u64) -> io::Result<serde_json::Result<T>> {
    if size > TEXT_LIMIT {
        return Ok(serde_json::from_reader(BufReader::new(input)));
    }
    let mut bytes = Vec::new();
    input.read_to_end(&mut bytes)?;
    Ok(serde_json::from_str(&text::decode(&bytes)))
}

impl Meta {
    /// The metadata of a file that holds only samples.
    pub fn bare(datatype: Datatype, channels: usize) -> Self {
        let layout = Layout { datatype, channels, headers: Vec::new(), trailing_bytes: 0, promised: 0 };
        let (dataset, sample_rates, frequency, timing, waveform) = Default::default();
        Self { layout, dataset, sample_rates, frequency, timing, waveform }
    }

    pub fn interpret(document: serde_json::Result<Document>) -> Result<Self> {
        let Document { global, captures } = document.map_err(|error| {
            Error::Invalid(format!("this is not SigMF metadata ({error}); correct the JSON"))
        })?;
        let get = |key: &str| count(key, global.get(key));
        let Some(datatype) = global.get("core:datatype").and_then(Value::as_str) else {
            return Err(Error::Invalid(
                "core:datatype is missing; add it, as in \"core:datatype\": \"cf32_le\"".into(),
            ));
        };
        let extensions = global.get("core:extensions").and_then(Value::as_array);
        for ours in extensions.into_iter().flatten().filter(|extension| extension["name"] == "padsm") {
            let version = ours["version"].as_str().unwrap_or(EXTENSION);
            require!(
                version.starts_with("1."),
                "its padsm keys are of version {version:?}, and this padsm reads 1; use a later padsm"
            );
        }

        let (listed, mut captures) = (captures.unwrap_or_default(), Vec::new());
        for capture in &listed {
            captures.push((count("core:sample_start", capture.start.as_ref())?.unwrap_or(0), capture));
        }
        captures.sort_by_key(|&(start, _)| start);
        // In a recording that is split over several files, a capture's sample index may count from the start
        // of the first file.
        let (offset, first) = (get("core:offset")?, captures.first().map(|&(_, capture)| capture));
        let origin = offset.filter(|&offset| captures.first().is_some_and(|&(start, _)| start >= offset));
        let (mut headers, mut runs) = (Vec::new(), Vec::from_iter(offset.map(|offset| (0, offset))));
        let mut sample_rates = Vec::from_iter(number("core:sample_rate", global.get("core:sample_rate"))?);
        for (place, &(start, capture)) in captures.iter().enumerate() {
            let start = start - origin.unwrap_or(0);
            headers.push((start, count("core:header_bytes", capture.header_bytes.as_ref())?.unwrap_or(0)));
            sample_rates.extend(number("core:sample_rate", capture.sample_rate.as_ref())?);
            match count("core:global_index", capture.global_index.as_ref())? {
                Some(index) if place == 0 => runs = vec![(0, index.saturating_sub(start))],
                Some(index) if runs.is_empty() => runs = vec![(0, 0), (start, index)],
                Some(index) => runs.push((start, index)),
                None => {}
            }
        }
        sample_rates.retain(|&rate| rate > 0.0);
        sample_rates.dedup_by(|later, earlier| (*later / *earlier - 1.0).abs() < 1e-6);
        let promised = get("padsm:samples")?.unwrap_or(0).max(headers.last().map_or(0, |&(start, _)| start));
        headers.retain(|&(_, bytes)| bytes > 0);

        let dataset = global.get("core:dataset").and_then(Value::as_str);
        require!(
            dataset.is_none_or(|name| Path::new(name).file_name().is_some_and(|file| file == name)),
            "core:dataset has to name a file in the same folder as the metadata; move the data there"
        );
        let keys = [
            ("waveform.sps", "padsm:sps"),
            ("waveform.pulse", "padsm:pulse"),
            ("waveform.rolloff", "padsm:rolloff"),
            ("waveform.guard", "padsm:guard"),
            ("waveform.symbol_rate", "padsm:symbol_rate"),
        ];
        let stated = |(key, ours)| {
            global.get(ours).map(|value| (key, value.as_str().map_or(value.to_string(), str::to_owned)))
        };
        Ok(Self {
            layout: Layout {
                datatype: datatype.parse()?,
                channels: get("core:num_channels")?.unwrap_or(1).try_into().unwrap_or(usize::MAX),
                headers,
                trailing_bytes: get("core:trailing_bytes")?.unwrap_or(0),
                promised,
            },
            dataset: dataset.map(str::to_owned),
            sample_rates,
            frequency: first.and_then(|capture| capture.frequency.as_ref()?.as_f64()),
            timing: Timing {
                runs,
                datetime: first.and_then(|capture| Some(capture.datetime.as_ref()?.as_str()?.into())),
            },
            waveform: keys.into_iter().filter_map(stated).collect(),
        })
    }
}

impl Description {
    /// Returns the metadata's JSON text in two parts. The caller writes the comma-separated annotations
    /// between them.
    pub(super) fn around_annotations(&self, samples: u64) -> (String, &'static str) {
        let (pulse, rolloff) = match self.waveform.pulse() {
            Pulse::HalfSine => ("half-sine", None),
            Pulse::Hann => ("hann", None),
            Pulse::Rrc { rolloff } => ("rrc", Some(rolloff)),
        };
        let version = if self.symbol_rate.is_some() { WITH_SYMBOL_RATE } else { EXTENSION };
        let global = json!({
            "core:version": "1.2.0",
            "core:datatype": self.storage.to_string(),
            "core:num_channels": self.channels,
            "core:sample_rate": self.sample_rate,
            "core:description": self.text,
            "core:recorder": concat!("padsm ", env!("CARGO_PKG_VERSION")),
            "core:extensions": [{"name": "padsm", "version": version, "optional": true}],
            "padsm:sps": self.waveform.sps(),
            "padsm:pulse": pulse,
            "padsm:rolloff": rolloff,
            "padsm:guard": self.waveform.guard(),
            "padsm:symbol_rate": self.symbol_rate,
            "padsm:samples": samples,
        });
        let (global, capture) =
            (stated(global), stated(json!({"core:sample_start": 0, "core:frequency": self.frequency})));
        let global = format!("{global:#}").replace('\n', "\n  ");
        (
            format!("{{\n  \"global\": {global},\n  \"captures\": [{capture}],\n  \"annotations\": ["),
            "\n  ]\n}\n",
        )
    }
}

/// The receiver's result for a frame.
#[derive(Clone, Copy)]
pub struct Verdict {
    pub ok: bool,
    pub snr_db: f64,
    pub carrier_offset: f64,
}

/// The annotation for frame `number`.
pub fn annotation(start: u64, samples: u64, number: u64, received: Option<Verdict>) -> Value {
    let bad = if received.is_some_and(|frame| !frame.ok) { ", bad CRC" } else { "" };
    stated(json!({
        "core:sample_start": start,
        "core:sample_count": samples,
        "core:label": format!("frame {number}{bad}"),
        "padsm:sequence": number,
        "padsm:ok": received.map(|frame| frame.ok),
        "padsm:snr_db": received.map(|frame| (frame.snr_db * 100.0).round() / 100.0),
        "padsm:carrier_offset": received.map(|frame| (frame.carrier_offset * 1e6).round() / 1e6),
    }))
}

/// Removes the null values from a JSON object, because SigMF does not allow them.
fn stated(mut object: Value) -> Value {
    object.as_object_mut().into_iter().for_each(|object| object.retain(|_, value| !value.is_null()));
    object
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::stream::Stream;
    use padsm_common::math::random;
    use padsm_phy::simd::Backend;

    const FOREIGN: &str = r#"{"global": {"core:datatype": "ci16_be", "core:version": "0.0.2", "core:sample_rate": "8e6",
        "core:num_channels": 2.0, "core:offset": 1000, "core:trailing_bytes": 3, "core:extensions": {"acme": "optional"},
        "acme:gain": [1, 2]}, "captures": [{"core:sample_start": 1000, "core:header_bytes": 44, "acme:x": null},
        {"core:sample_start": 1005}, {"core:sample_start": 1010, "core:header_bytes": 4}], "annotations": [{}]}"#;

    #[test]
    fn an_old_file_with_vendor_keys_and_several_captures_is_understood() {
        let meta = Meta::interpret(serde_json::from_str(FOREIGN)).unwrap();
        let (datatype, headers) = ("ci16_be".parse().unwrap(), vec![(0, 44), (10, 4)]);
        assert_eq!(meta.layout, Layout { datatype, channels: 2, headers, trailing_bytes: 3, promised: 10 });
        assert_eq!(
            (meta.sample_rates, meta.timing.runs, meta.waveform),
            (vec![8e6], vec![(0, 1000)], vec![])
        );
    }

    #[test]
    fn damaged_metadata_gives_an_error_or_a_reader_that_ends() {
        let (mut random, mut read) = (random(1, &[]), 0);
        for _ in 0..3000 {
            let Ok(meta) =
                Meta::interpret(serde_json::from_slice(&text::damage(FOREIGN.as_bytes(), &mut random)))
            else {
                continue;
            };
            if !(1..=4).contains(&meta.layout.channels) {
                continue;
            }
            let mut reader = Stream::new(Box::new(&[7; 500][..]), Some(500), meta.layout);
            let mut values = 0;
            while let Some(samples) = reader.read(Backend::default()).unwrap() {
                values += samples.len();
            }
            assert!(values <= 250);
            read += 1;
        }
        assert!((100..2900).contains(&read), "{read}");
    }
}
