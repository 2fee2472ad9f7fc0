//! Limits on the error rates, for regression tests.

use super::Received;
use crate::text::spell_rate;

/// The highest error rates at which a transfer still passes. By default it may lose no frame.
///
/// ```
/// # use padsm::Flowgraph;
/// # use padsm::jobs::{Control, Limits, Link, Payload};
/// let weak = Flowgraph::shipped("office")?.with(&["radio.power=-28"])?;
/// let received = Link::new(weak, Payload::TestPattern(Some(20))).run(&mut Control::new())?.received;
/// let mut limits = Limits::default();
/// assert!(limits.breach(&received).is_some());
/// limits.max_ber = Some(0.05);
/// assert_eq!(limits.breach(&received), None);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Limits {
    /// The upper limit on [`Received::decoded_ber`]. It needs the test pattern.
    pub max_ber: Option<f64>,
    /// The upper limit on [`Received::fer`].
    pub max_fer: Option<f64>,
}

impl Limits {
    /// Returns why the transfer breaks the limits, or `None` if it meets them. A transfer whose end did not
    /// arrive, or that may be a mix of two files, always breaks them.
    pub fn breach(&self, received: &Received) -> Option<String> {
        let over = |name: &str, rate: Option<f64>, limit: Option<f64>| match (rate, limit?) {
            (Some(rate), limit) if rate <= limit => None,
            (Some(rate), limit) => {
                Some(format!("the {name} is {}, over the limit of {limit:e}", spell_rate(rate)))
            }
            (None, _) => Some(format!("no frame of the test pattern arrived, so there is no {name}")),
        };
        if received.may_be_mixed {
            return Some(
                "the frames may be of two transfers, so the payload cannot be trusted; send the file again"
                    .into(),
            );
        }
        if *self == Self::default() {
            return (!received.whole).then(|| "not every frame arrived".into());
        }
        let unended = (!received.ended)
            .then(|| "the transfer's end did not arrive, so the number of lost frames is not known".into());
        over("frame error rate", received.fer.or(Some(1.0)), self.max_fer)
            .or_else(|| over("bit error rate", received.decoded_ber, self.max_ber))
            .or(unended)
    }
}
