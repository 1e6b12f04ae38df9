<?xml version="1.0" encoding="UTF-8"?>
<!-- For a process that sends images or maps. All its topics share one segment of memory, by default 0.5 MB: less than
     a stereo pair, which then overwrites messages before they are read. Best-effort ones are lost, and reliable ones
     are sent again up to 3 s later. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>roomy_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>12582912</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="roomy" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>roomy_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
