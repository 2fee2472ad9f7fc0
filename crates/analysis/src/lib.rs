//! PA-DSM at symbol level: what the scheme can do when synchronisation is perfect.
//!
//! There are no samples, pulses or headers here. A block of Nt slots is a matrix `S_k` with one PSK symbol in each row
//! and column, and the receiver sees `Y_k = H·S_k + N_k`. The data is the step from one block to the next,
//! `S_k = S_(k-1)·X_k`, so a detector compares `Y_k` with `Y_(k-1)·X` and never needs the channel `H`.
//!
//! The crate finds the error rate of that differential detection in two independent ways:
//!
//! - [`simulation`] counts errors by Monte Carlo, with the encoder and the detectors of the live link. It also runs
//!   the paper's benchmarks: coherent spatial modulation, 16-QAM and a differential space-time code. Each can
//!   carry one of the link's error-correcting codes.
//! - [`theory`] computes the paper's union bound and its high-SNR asymptote in Rician fading.
//!
//! [`formulas`] has the paper's closed forms for complexity, pilot overhead and channel ageing.
//!
//! An [`Experiment`](simulation::Experiment) describes one point of a curve. At this SNR the union bound is tight:
//!
//! ```
//! use padsm_analysis::simulation::{Channel, Detector, Experiment, LosPhase, Rician, Scheme, Start};
//! use padsm_analysis::simulation::{StopRule, simulate};
//! use padsm_analysis::theory::{Model, Theory};
//! use padsm_phy::modem::Modulation;
//!
//! let (modulation, nr, k_factor) = (Modulation::default(), 2, 12.0);
//! let experiment = Experiment {
//!     scheme: Scheme::Dsm(Detector::Lcml, Start::Random),
//!     modulation,
//!     nr,
//!     blocks: 1,
//!     coding: None,
//!     channel: Channel::Rician(Rician { k_factor, los_phase: LosPhase::Common }),
//!     snr_db: 20.0,
//!     seed: 1,
//!     repeat: 0,
//!     backend: Default::default(),
//! };
//! let stop_rule = StopRule { errors: 2000, trials: 1_000_000, threads: 1 };
//! let counts = simulate(&experiment, stop_rule, &false.into(), |_| {}).unwrap();
//!
//! let bound = Theory::new(Model { modulation, nr, k_factor }).bounds(100.0).union_bound;
//! assert!((counts.ber() / bound - 1.0).abs() < 0.2);
//! ```
//!
//! A seed gives the same counts on any number of threads. Errors come in clusters, so take the confidence interval
//! from [`Counts::interval`](simulation::Counts::interval) and not from the number of bits.

pub mod formulas;
pub mod simulation;
pub mod theory;
