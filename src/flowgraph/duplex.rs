//! Reads the flowgraph keys of the two-way link and of a time-varying channel.

use super::{Builder, Flowgraph};
use crate::settings::keys::*;
use padsm_channel::{Blockage, Environment};
use padsm_common::error::Result;

/// Settings of the two-way link and of a time-varying channel. Times are in seconds.
#[derive(Clone, Debug)]
pub struct TwoWay {
    pub sweep_period: Option<f64>,
    pub hysteresis_db: f64,
    pub delay_window: Option<f64>,
    pub longest_beacon: Option<f64>,
    pub frame_loss: f64,
    pub latency: f64,
    /// Whether the UE travels along the waveguide.
    pub moving: bool,
    /// Whether some of the `events` are those of a walking blocker.
    pub has_blocker: bool,
    pub events: Vec<Blockage>,
    /// The positions `[x, y, z]` of the emulated users after the first.
    other_users: Vec<[f64; 3]>,
}

impl Builder {
    /// Returns one blockage event for each tap that the moving blocker passes. The blocker's front edge
    /// leaves the feed at time 0.
    fn blocker(&self, place: &Environment) -> Result<Vec<Blockage>> {
        let (speed, width) = (self.get(CHANNEL_BLOCKER)?, self.get(CHANNEL_BLOCKER_WIDTH)?);
        let factor = padsm_common::math::from_db(-self.get(CHANNEL_BLOCKER_LOSS)? / 2.0) as f32;
        let shade = |tap: usize| Blockage {
            time: place.tap_x(tap) / speed..(place.tap_x(tap) + width) / speed,
            taps: tap..=tap,
            factor,
        };
        Ok((0..place.taps).filter(|_| speed > 0.0).map(shade).collect())
    }

    pub(super) fn two_way(&self, place: &Environment) -> Result<TwoWay> {
        Ok(TwoWay {
            sweep_period: self.get(SELECTION_PERIOD)?,
            hysteresis_db: self.get(SELECTION_HYSTERESIS)?,
            delay_window: self.get(SELECTION_DELAY_WINDOW)?,
            longest_beacon: self.get(SELECTION_LONGEST_BEACON)?,
            frame_loss: self.get(CHANNEL_FRAME_LOSS)?,
            latency: self.get(RADIO_LATENCY)?,
            moving: self.get(CHANNEL_MOVING)?,
            has_blocker: self.get(CHANNEL_BLOCKER)? > 0.0,
            events: [self.get(CHANNEL_EVENTS)?.unwrap_or_default(), self.blocker(place)?].concat(),
            other_users: self.get(GEOMETRY_USERS)?.into_iter().flatten().skip(1).collect(),
        })
    }
}

impl Flowgraph {
    /// Returns one flowgraph per emulated user, each with the UE at that user's position.
    pub(crate) fn each_user(&self) -> Vec<Self> {
        let moved = |ue: [f64; 3]| {
            let mut user = self.clone();
            user.propagation.environment = Environment { ue, ..self.propagation.environment };
            user.two_way.other_users.clear();
            user
        };
        [self.propagation.environment.ue]
            .into_iter()
            .chain(self.two_way.other_users.iter().copied())
            .map(moved)
            .collect()
    }

    /// Checks the positions of the users after the first against the emulator's limits.
    pub(super) fn check_other_users(&self) -> Result<()> {
        if self.two_way.other_users.is_empty() {
            return Ok(());
        } else if self.measured.is_some() {
            let problem = "a measured channel has one user; leave out geometry.users or channel.measured";
            return Err(self.builder.blame(&["geometry.users", "channel.measured"], problem));
        }
        self.each_user()[1..].iter().try_for_each(Self::check_emulation)
    }

    /// Returns the name of the key that sets the UE's position, for error messages.
    pub(super) fn place_key(&self) -> &'static str {
        if self.builder.is("geometry.users", "off") { "geometry.ue" } else { "geometry.users" }
    }

    pub(super) fn check_route(&self) -> Result<()> {
        let (place, keys) = (&self.propagation.environment, ["channel.moving", "channel.speed"]);
        let problem = if !self.two_way.moving {
            return Ok(());
        } else if self.measured.is_some() {
            "a measured channel has no places to move through, since it was measured at one UE position; \
             leave out channel.moving or channel.measured"
        } else if self.propagation.speed == 0.0 {
            "a moving UE needs a speed; set channel.speed, such as \"10 m/s\""
        } else if place.with_ue_at(0.0).distance(0, 0.0) < self.nr as f64 * self.propagation.wavelength() {
            "the UE would walk through the taps; move it away from the waveguide, with geometry.ue or geometry.users"
        } else {
            return Ok(());
        };
        Err(self.builder.blame(&keys, problem))
    }
}
