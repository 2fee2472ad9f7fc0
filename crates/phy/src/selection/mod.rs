//! Choosing the taps: the beacon, the RSSI sweep, and the rules.

mod meter;
mod own_rule;
mod rules;
mod separation;
mod survey;

pub use meter::{Listener, Meter, Plan, Sounded, Sweep, beacon, unmirror};
pub use own_rule::{OwnRule, SelectionRule};
pub use rules::{Rule, fixed, nearest, strongest};
pub use separation::{CANDIDATES, most_separated, sound, sound_strongest};
pub use survey::{Estimator, Finding, Instrument, Survey};
