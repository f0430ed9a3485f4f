//! The disk layer against real files and folders.

mod copies;
mod cutting;
mod golden;
mod processes;
mod resume;
mod sources;
mod support;
mod targets;
mod verdicts;
