//! padsm's link layer. It turns the frames of the physical layer, which may be lost or forged, into packets that
//! arrive whole and once, between one base station and up to 16 UEs.
//!
//! # The cycle
//!
//! The base station's one RF chain serves one user at a time (TDMA), and alternates between sending and
//! listening (TDD). The base station starts every exchange:
//!
//! ```text
//! base station   data data data poll                        data data poll
//! user 1                             data answer [beacon]
//! user 2                                                                    answer
//! ```
//!
//! A UE speaks only when it is polled, so neither end needs timestamps. The poll and the answer each carry a block
//! ACK for the other direction. When the poll asks for it, the UE follows its answer with a beacon, which the base
//! station measures through every tap to choose that user's taps.
//!
//! # From a packet to a frame
//!
//! | step | module | what it does |
//! |---|---|---|
//! | application | [`application`] | makes and takes packets: IP or UDP traffic, a file, or generated load |
//! | queue | `queue` | serves flows fairly and bounds their delay, as fq_codel does |
//! | segmentation | `segments` | packs small packets into one frame, and splits large packets over several |
//! | ARQ | `arq` | selective repeat: sends lost frames again, and puts frames in order |
//! | encryption | `session` | seals each frame with the keys that the Noise `handshake` agreed on |
//! | link adaptation | `rate` | picks the [`Mode`] of each turn from what the far receiver measured |
//! | framing | `mode` | gives the frame its header, MCS and taps |
//!
//! An [`Endpoint`] holds the queue, the segmentation and the ARQ of one end of one user's link. Both ends use the
//! same type.
//!
//! # The two ends
//!
//! [`Station`] is the base station. It invites UEs to join, keeps a [`User`] for each, and asks a [`Scheduler`] whose
//! turn is next. [`Terminal`] is a UE. Both count time in samples and reach the world only through an [`Air`], so the
//! same code runs on a radio and in the emulator.
//!
//! `docs/reference/link-protocol.md` specifies the bytes.

mod air;
pub mod application;
mod arq;
mod endpoint;
mod handshake;
mod key;
pub mod message;
mod mode;
mod queue;
mod rate;
mod scheduler;
mod segments;
mod session;
mod station;
mod terminal;

pub use air::{Air, Timing, Visits};
pub use application::{PayloadSink, PayloadSource};
pub use endpoint::{Endpoint, Inbound, LinkSettings, Outbound};
pub use key::{Credentials, Entropy, Key};
pub use mode::Mode;
pub use rate::{Adapter, Adapts, BayesianRate, ChannelState, RateControl, RatePolicy, TurnOutcome};
pub use scheduler::{Candidate, ProportionalFair, RoundRobin, Scheduler};
pub use station::{
    ModeUse, Station, StationEvent, StationExit, StationSettings, Sweeper, TapPolicy, Timeline, User, Users,
    automatic_sweep_period,
};
pub use terminal::{Reply, Terminal, TerminalSettings};

/// The most users of one base station. Their ids run from 1.
pub const MAX_USERS: u8 = 16;
/// The most bytes in a packet, as in IP and UDP.
pub const LARGEST_PACKET: usize = 65_535;

/// The size of the ARQ window, in frames: from the first frame that the receiver lacks to the last one sent.
const WINDOW: u64 = 256;
/// The most data frames in one turn.
const TURN_FRAMES: u64 = 128;
/// The longest turn, in seconds, on a link that carries packets, however long the turnaround takes. A single
/// frame may exceed it.
const LONGEST_TURN: f64 = 0.25;
