//! A flowgraph's settings as text, and as JSON that another process or a later release can restore.

use padsm_common::error::{Error, require};
use padsm_phy::waveform::MAX_TAPS;
use serde::{Deserialize, Serialize};

use super::{Builder, Channel, ChannelPath, Flowgraph};
use crate::measurement::Measured;
use crate::results::{PICKLE_VERSION, parse_pickled};
use crate::settings::{Values, keys, spell_saved};

const MEASURED: &str = keys::CHANNEL_MEASURED.entry.name;

/// The JSON form of a flowgraph. It embeds any measured channel, so that restoring it needs no file.
#[derive(Serialize, Deserialize)]
struct StoredFlowgraph {
    version: u32,
    /// The keys set by the flowgraph file, and the keys that flags or the program set on top of them.
    record: [Values; 2],
    #[serde(default)]
    defaults: Values,
    /// The levels of a sweep file, with `None` for a tap that has no reading.
    levels: Option<Vec<Option<f64>>>,
    channel: Option<([usize; 2], Vec<ChannelPath>)>,
}

fn as_text(values: Values) -> impl Iterator<Item = (String, String)> {
    values.into_iter().map(|(key, value)| (key.clone(), spell_saved(&key, &value)))
}

impl Flowgraph {
    /// Every key that has been set, with its text.
    pub fn settings(&self) -> Vec<(String, String)> {
        self.record().into_iter().flat_map(as_text).collect()
    }

    /// The keys that were set on top of the flowgraph file, with their text.
    pub fn given_settings(&self) -> Vec<(String, String)> {
        let [_, given] = self.record();
        as_text(given).collect()
    }

    /// Every value of the flowgraph, with its defaults and any measured channel. Your own code, detector, scheme or
    /// selection rule is only named, so [`from_json`](Self::from_json) refuses a flowgraph that had one.
    ///
    /// ```
    /// # use padsm::Flowgraph;
    /// let stored = Flowgraph::shipped("canyon")?.with(&["modem.nr=3"])?.to_json();
    /// assert_eq!(Flowgraph::from_json(&stored)?.nr(), 3);
    /// # Ok::<(), padsm::Error>(())
    /// ```
    pub fn to_json(&self) -> String {
        let (levels, channel) = match self.measured.clone() {
            Some(Measured::Sweep(levels)) => (Some(levels.by_tap().into_iter().map(Some).collect()), None),
            Some(Measured::Channel(paths)) => (None, Some(Channel(paths))),
            None => (None, None),
        };
        let (record, defaults) = (self.record(), self.builder.defaults(!0));
        let channel = channel.map(|channel| (channel.shape(), channel.paths()));
        serde_json::json!(StoredFlowgraph { version: PICKLE_VERSION, record, defaults, levels, channel })
            .to_string()
    }

    /// Restores what [`to_json`](Self::to_json) wrote in this release or an earlier one. Like a flowgraph
    /// [for a radio](Self::for_radio), the result is not held to the emulator's limits.
    ///
    /// # Errors
    /// If the text is damaged, or comes from a later release.
    pub fn from_json(text: &str) -> Result<Self, Error> {
        let StoredFlowgraph { record, defaults, levels, channel, .. } = parse_pickled(text, "flowgraph")?;
        let measured = match (levels, channel) {
            (Some(levels), _) => {
                require!(
                    (1..=MAX_TAPS).contains(&levels.len()),
                    "a sweep has 1 to {MAX_TAPS} levels, not {}, so this stored flowgraph is damaged; save \
                     it again",
                    levels.len()
                );
                Some(Measured::Sweep(
                    levels.iter().map(|level| level.unwrap_or(f64::NEG_INFINITY)).enumerate().collect(),
                ))
            }
            (_, Some((shape, paths))) => Some(Measured::Channel(Channel::new(shape, paths)?.0)),
            _ => None,
        };
        let mut builder = Builder::with_saved_defaults(&defaults)?;
        for (keys, given) in record.iter().zip([false, true]) {
            builder.add_record(keys, given, str::to_owned)?;
            if let Some((name, measured)) =
                keys.get(MEASURED).and_then(|name| name.as_str()).zip(measured.clone())
            {
                builder.attach(MEASURED, name, measured)?;
            }
            if !given {
                builder.end_file();
            }
        }
        builder.build_for_radio()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_flowgraph_keeps_the_defaults_that_it_was_stored_with() {
        let stored = Builder::default().build().unwrap().to_json();
        let of_other_release =
            stored.replace(r#""waveform.symbol_rate":"2 Msym/s""#, r#""waveform.symbol_rate":"3M""#);
        let restored = Flowgraph::from_json(&of_other_release).unwrap();
        assert!(restored.settings().is_empty());
        assert_eq!(Flowgraph::from_json(&restored.to_json()).unwrap().symbol_rate(), 3e6);
    }

    #[test]
    fn a_ue_that_was_moved_in_a_custom_environment_keeps_its_channel() {
        let moved =
            Flowgraph::for_radio("custom", &["geometry.ue=1.5,1,0.8", "channel.shadowing=shared"]).unwrap();
        let restored = Flowgraph::from_json(&moved.to_json()).unwrap();
        assert_eq!(restored.propagation, moved.propagation);
    }
}
