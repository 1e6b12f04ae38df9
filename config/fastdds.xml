<?xml version="1.0" encoding="UTF-8"?>
<!-- For a camera's driver. All its topics share one segment of memory, by default 0.5 MB: less than a stereo pair,
     which then overwrites best-effort images and IMU samples before they are read. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>roomy_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>16777216</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="camera_driver" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>roomy_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
