<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>Store a noise scan for the scans that depend on it.</description>
  <stream>
    <gadget><classname>NoiseAdjustGadget</classname></gadget>
  </stream>
</configuration>
