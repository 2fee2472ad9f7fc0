//! Puts a program's own code, detector, scheme, selection rule or channel into a flowgraph.
//!
//! Each such part replaces one key's value, and survives later changes to other keys. Saved results store
//! only the part's name, so `padsm verify` cannot repeat them.

use padsm_common::error::Error;
use padsm_phy::frame::Fec;
use padsm_phy::modem::{Detector, Modem};
use padsm_phy::selection::OwnRule;

use super::{Builder, Channel, Flowgraph};
use crate::measurement::Measured;
use crate::settings::Key;
use crate::settings::keys::*;

impl Builder {
    pub fn attach_rule(&mut self, rule: OwnRule) -> Result<(), Error> {
        self.attach(SELECTION_RULE.entry.name, &rule.name.clone(), rule)
    }

    pub fn attach_channel(&mut self, channel: &Channel) -> Result<(), Error> {
        self.attach(CHANNEL_MEASURED.entry.name, &channel.name(), Measured::Channel(channel.0.clone()))
    }
}

impl Flowgraph {
    /// This flowgraph with another code, which may be [your own](Fec::custom). Both ends of a link get the code.
    ///
    /// # Errors
    /// If a file that the flowgraph names can no longer be read.
    pub fn with_fec(&self, fec: Fec) -> Result<Self, Error> {
        self.with_part(MODEM_FEC, fec.name(), matches!(fec, Fec::Custom(_)).then_some(Some(fec)))
    }

    /// This flowgraph with another detector, which may be [your own](Detector::custom).
    ///
    /// # Errors
    /// If a file that the flowgraph names can no longer be read.
    pub fn with_detector(&self, detector: Detector) -> Result<Self, Error> {
        self.with_part(
            MODEM_DETECTOR,
            detector.name(),
            matches!(detector, Detector::Custom(_)).then_some(detector),
        )
    }

    /// This flowgraph with another scheme, which may be [your own](Modem::custom). Both ends of a link get the scheme.
    /// The pilots of SM and 16-QAM are those of the flowgraph's keys.
    ///
    /// # Errors
    /// If the flowgraph asks for wideband frames, which only PA-DSM has, or a file that it names can no longer be read.
    pub fn with_modem(&self, modem: Modem) -> Result<Self, Error> {
        self.with_part(MODEM_SCHEME, modem.name(), matches!(modem, Modem::Custom(_)).then_some(modem))
    }

    /// This flowgraph with your own rule for choosing the taps.
    ///
    /// # Errors
    /// If a file that the flowgraph names can no longer be read.
    pub fn with_selection_rule(&self, rule: OwnRule) -> Result<Self, Error> {
        self.changed(|builder| builder.attach_rule(rule))
    }

    /// This flowgraph with your own channel in place of the propagation model.
    ///
    /// # Errors
    /// If the channel has too few taps or antennas for the flowgraph's keys.
    pub fn with_channel(&self, channel: &Channel) -> Result<Self, Error> {
        self.changed(|builder| builder.attach_channel(channel))
    }

    /// Returns this flowgraph with `key` set to the `custom` value if there is one, and otherwise to the
    /// built-in choice `name`.
    fn with_part<T: Send + Sync>(&self, key: Key<T>, name: &str, custom: Option<T>) -> Result<Self, Error> {
        self.changed(|builder| match custom {
            Some(value) => builder.attach(key.entry.name, &format!("own ({name})"), value),
            None => builder.add(key.entry.name, name, "the program".into()),
        })
    }
}

#[cfg(test)]
mod tests {
    use padsm_phy::fec::Code;

    use super::*;
    use crate::jobs::{Control, Link, Payload};

    /// A repetition code for tests: it sends every byte twice, and decodes the second copy.
    #[derive(Clone)]
    struct Twice;

    impl Code for Twice {
        fn coded_bits(&self, message_bytes: usize) -> usize {
            16 * message_bytes
        }

        fn encode(&mut self, message: &[u8], _: usize, body: &mut [u8]) {
            body[..2 * message.len()].copy_from_slice(&message.repeat(2));
        }

        fn decode(&mut self, llrs: &[f32], message: &mut [u8], _: &mut dyn FnMut(&[u8]) -> bool) {
            let second = llrs[8 * message.len()..].chunks(8);
            for (byte, llrs) in message.iter_mut().zip(second) {
                *byte = llrs.iter().fold(0, |byte, &llr| byte << 1 | u8::from(llr < 0.0));
            }
        }
    }

    #[test]
    fn a_custom_code_reaches_both_ends_and_outlasts_changes_of_other_keys() {
        let own = Flowgraph::shipped("office").unwrap().with_fec(Fec::custom("twice", Twice)).unwrap();
        let own = own.with(&["modem.frame_bytes=100"]).unwrap();
        assert!(own.settings().contains(&("modem.fec".into(), "own (twice)".into())));
        let result = Link::new(own.clone(), Payload::TestPattern(Some(2))).run(&mut Control::new()).unwrap();
        assert_eq!((own.header().fec.name(), result.received.frames_ok), ("twice", 2));
        assert_eq!(own.with(&["modem.fec=1/2"]).unwrap().header().fec, Fec::Half);
        assert_eq!(own.with_fec(Fec::None).unwrap().header().fec, Fec::None);
    }
}
