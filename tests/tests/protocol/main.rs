//! The rules by which merge steps, queries and writers share a table. Each test forces its
//! interleaving, and checks the answer, the counter and the `tracing` event.

mod commits;
mod dynamic;
mod errands;
mod events;
mod optimize;
mod stage;
mod steps;
