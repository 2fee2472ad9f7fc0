//! Checks the fitted paths of all links against their files.

use padsm_common::error::{Result, require};
use padsm_common::math::to_db;

use super::Link;
use crate::measurement::Ray;
use crate::text::{counted, si};

/// The share of a link's power that its paths may leave unexplained: -12 dB.
const UNEXPLAINED: f64 = 0.063;
/// Unexplained power under this share of the strongest link's does not matter: -25 dB.
const NEGLIGIBLE: f64 = 0.003;
/// The span in hertz under which a file is narrower than the default link's signal.
const NARROW: f64 = 4e6;
/// The standard deviation in seconds above which a delay is too uncertain to stand on its own.
const UNCERTAIN_DELAY: f64 = 2e-9;

/// Refuses paths that do not reproduce their file, and says what the files could not give.
pub fn fits(links: &[&Link], carrier: f64) -> Result<()> {
    let strongest = links.iter().map(|(_, link)| link.fit.power).fold(0.0, f64::max);
    for (path, link) in links {
        let fit = &link.fit;
        require!(
            fit.unexplained <= (UNEXPLAINED * fit.power).max(NEGLIGIBLE * strongest),
            "{}: the fitted paths miss the file by {:.0} dB of its power, so it holds noise or echoes that steps of \
             {} cannot resolve; sweep with more points or more averaging, or fit a narrower band with --bandwidth",
            path.display(),
            to_db(fit.unexplained / fit.power),
            si(fit.step, "Hz")
        );
    }
    for (path, link) in links {
        if let Some(offset) = link.fit.glitches.first() {
            let (count, first) = (counted(link.fit.glitches.len(), "point"), (carrier + offset) / 1e6);
            log::warn!("{path:?}: left out a glitch of {count}, from {first:.3} MHz");
        }
        if link.fit.rays.is_empty() && link.fit.power > 0.0 {
            log::warn!("{path:?} holds only noise, so its link has no path");
        }
    }
    if let Some((path, link)) = links.iter().find(|(_, link)| link.is_delay_assumed) {
        let (step, period) = (si(link.fit.step, "Hz"), si(1.0 / link.fit.step, "s"));
        log::warn!(
            "{path:?} has steps of {step}: the gain and phase at the carrier are as measured, but delays are known \
             only modulo {period}; sweep with more points for a wideband link"
        );
    } else if let Some((path, link)) =
        links.iter().find(|(_, link)| link.span < NARROW && link.fit.step < NARROW)
    {
        let span = if link.span > 0.0 { si(link.span, "Hz") } else { "one frequency".into() };
        log::warn!("{path:?} covers only {span}, so its channel holds only for a narrowband link");
    }
    Ok(())
}

/// The paths by tap and antenna. Over a narrow span, noise would give each link a different delay. So an
/// uncertain delay within three standard deviations of the strongest link's, or that one's of 0, is made equal to it.
pub fn rays(links: &[Vec<Link>]) -> Vec<Vec<Vec<Ray>>> {
    let settled = |(_, link): &Link, likely: f64| {
        let (mut rays, error) = (link.fit.rays.clone(), link.fit.delay_error);
        if let [ray] = &mut rays[..]
            && error > UNCERTAIN_DELAY
            && (ray.delay - likely).abs() < 3.0 * error
        {
            ray.delay = likely;
        }
        rays
    };
    let strongest = links.iter().flatten().max_by(|a, b| a.1.fit.power.total_cmp(&b.1.fit.power));
    let common = strongest.and_then(|link| Ray::strongest(&settled(link, 0.0))).map_or(0.0, |ray| ray.delay);
    links.iter().map(|antennas| antennas.iter().map(|link| settled(link, common)).collect()).collect()
}
