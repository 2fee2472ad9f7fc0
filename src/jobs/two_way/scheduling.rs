//! Holds the scheduler and the rate control that a two-way job uses.

use std::fmt;
use std::sync::Arc;

use padsm_mac::{RateControl, RatePolicy, RoundRobin, Scheduler};

/// The [`Scheduler`] and the [`RateControl`] that a job's link starts with. The defaults are [`RoundRobin`] and
/// [`BayesianRate`](crate::BayesianRate).
///
/// ```
/// use padsm::jobs::{Control, Link, Payload, Scheduling};
/// use padsm::{Candidate, Flowgraph, Scheduler};
///
/// /// Always serves the user with the highest rate.
/// #[derive(Clone)]
/// struct MaxRate;
///
/// impl Scheduler for MaxRate {
///     fn pick(&mut self, users: &[Candidate]) -> usize {
///         (0..users.len()).max_by(|&a, &b| users[a].rate_bps.total_cmp(&users[b].rate_bps)).unwrap_or(0)
///     }
/// }
///
/// let mut link = Link::new(Flowgraph::shipped("office")?, Payload::Load(0.1));
/// link.scheduling = Scheduling::new(MaxRate);
/// let two_way = link.run(&mut Control::new())?.two_way.expect("a load runs two-way");
/// assert!(two_way.goodput.goodput_bps > 6e6);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone)]
pub struct Scheduling {
    name: &'static str,
    make: Arc<dyn Fn() -> Box<dyn Scheduler> + Send + Sync>,
    pub(super) rate: RatePolicy,
}

impl Scheduling {
    /// Scheduling by `scheduler`, with the default rate control. Each run of the job gets its own clone of
    /// the scheduler.
    pub fn new<S: Scheduler + Clone + Send + Sync + 'static>(scheduler: S) -> Self {
        Self {
            name: std::any::type_name::<S>(),
            make: Arc::new(move || Box::new(scheduler.clone())),
            rate: RatePolicy::default(),
        }
    }

    /// Each user and direction gets its own clone of `control`, which picks whatever the flowgraph leaves `auto`.
    ///
    /// ```
    /// use padsm::jobs::{Control, Link, Payload, Scheduling};
    /// use padsm::{ChannelState, Flowgraph, Mode, RateControl};
    ///
    /// /// Always takes the fastest mode through two taps.
    /// #[derive(Clone)]
    /// struct TwoTaps;
    ///
    /// impl RateControl for TwoTaps {
    ///     fn choose(&mut self, modes: &[Mode], _: &ChannelState) -> usize {
    ///         modes.iter().position(|mode| mode.modulation.nt() == 2).unwrap_or(0)
    ///     }
    /// }
    ///
    /// let mut link = Link::new(Flowgraph::shipped("office")?, Payload::Load(0.05));
    /// link.scheduling = Scheduling::default().with_rate_control(TwoTaps);
    /// assert_eq!(link.run(&mut Control::new())?.taps.taps.len(), 2);
    /// # Ok::<(), padsm::Error>(())
    /// ```
    pub fn with_rate_control(self, control: impl RateControl + Clone + Send + Sync + 'static) -> Self {
        Self { rate: RatePolicy::new(control), ..self }
    }

    pub(super) fn scheduler(&self) -> Box<dyn Scheduler> {
        (self.make)()
    }
}

impl Default for Scheduling {
    fn default() -> Self {
        Self::new(RoundRobin::default())
    }
}

impl fmt::Debug for Scheduling {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.name)
    }
}
