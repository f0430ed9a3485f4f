//! The disk layer against real files and folders.

mod assemblies;
mod copies;
mod cutting;
mod file_systems;
mod golden;
mod own_files;
mod packs;
mod processes;
mod resume;
mod sources;
mod support;
mod targets;
mod verdicts;
