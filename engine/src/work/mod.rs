//! What long work of any kind needs.

pub(crate) mod parallel;
pub(crate) mod stop;
pub(crate) mod words;
