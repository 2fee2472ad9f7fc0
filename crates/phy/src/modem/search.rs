//! The detectors of symbol-level simulations. Unlike a receiver's detectors, they include the exhaustive search.

use padsm_common::text::choices;

choices! {
    /// The detector of a simulated PA-DSM link.
    pub enum Detector {
        /// The paper's low-complexity maximum-likelihood detector
        Lcml = "lcml",
        /// A search of every codeword, which makes the same decisions as LC-ML
        Exhaustive = "exhaustive",
        /// LC-ML with decision feedback, against an average of earlier blocks
        Feedback = "feedback",
    }
}
