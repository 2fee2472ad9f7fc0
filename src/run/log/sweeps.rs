//! Formats the rows of `--sweep-log`, which is a sweep file. In the emulator the rows also give the UE's
//! position, which makes it a survey.

use padsm_phy::selection::Sweep;

use super::truth::Truth;
use crate::measurement::SWEEP_FORMAT;

/// One sweep of a run.
pub struct LoggedSweep<'a> {
    /// The air time in seconds.
    pub time: f64,
    pub user: u8,
    /// Each tap's level. A tap that was too weak to measure has a non-finite level, and gets no row.
    pub levels_dbfs: &'a [f64],
    pub found_beacon: bool,
    /// The taps in use after the sweep.
    pub chosen: &'a [usize],
}

impl<'a> LoggedSweep<'a> {
    /// The initial sweep of an emulated run, which is logged at time 0.
    pub fn opening(user: u8, sweep: &'a Sweep, chosen: &'a [usize]) -> Self {
        Self {
            time: 0.0,
            user,
            levels_dbfs: &sweep.rssi_db,
            found_beacon: sweep.beacon_offset.is_some(),
            chosen,
        }
    }

    /// The CSV text of the sweep with this number. Sweep 0 comes with the header.
    pub(super) fn rows(&self, number: u64, truth: Option<&Truth>) -> String {
        let Self { time, user, .. } = *self;
        let position = truth.and_then(|truth| truth.position(time));
        let (place_names, place) =
            position.map_or_else(Default::default, |[x, y, _]| ("x_m,y_m,", format!("{x:.4},{y:.4},")));
        let (offset, unit, source) =
            truth.map_or((0.0, "dBFS", "radio"), |truth| (truth.uplink_full_scale_dbm, "dBm", &truth.source));
        let flags = if self.found_beacon { "" } else { "no_beacon" };
        let header =
            format!("tap,rssi_db,{place_names}chosen,unit,flags,user,sweep,time_s,source,format_version\n");
        let row = |(tap, level): (usize, &f64)| {
            let (level, chosen) = (level + offset, u8::from(self.chosen.contains(&tap)));
            format!(
                "{tap},{level:.3},{place}{chosen},{unit},{flags},{user},{number},{time:.6},{source},{SWEEP_FORMAT}\n"
            )
        };
        let rows = self.levels_dbfs.iter().enumerate().filter(|(_, level)| level.abs() < 1e3).map(row);
        (number == 0).then_some(header).into_iter().chain(rows).collect()
    }
}
