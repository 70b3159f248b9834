<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>Real-time 2D GRAPPA on 8 principal coils, as float images.</description>
  <writers><writer><classname>ImageWriter</classname></writer></writers>
  <stream>
    <gadget><classname>NoiseAdjustGadget</classname></gadget>
    <gadget><classname>PCACoilGadget</classname></gadget>
    <gadget>
      <classname>CoilReductionGadget</classname>
      <property name="coils_out" value="8"/>
    </gadget>
    <gadget><classname>AsymmetricEchoAdjustROGadget</classname></gadget>
    <gadget><classname>RemoveROOversamplingGadget</classname></gadget>
    <gadget><classname>SliceAccumulator</classname></gadget>
    <parallel>
      <branch><classname>AcquisitionFanout</classname></branch>
      <stream key="images"><gadget><classname>ImageAccumulator</classname></gadget></stream>
      <stream key="weights"><gadget><classname>cpuWeightsCalculator</classname></gadget></stream>
      <merge><classname>Unmixing</classname></merge>
    </parallel>
    <gadget><classname>ExtractGadget</classname></gadget>
  </stream>
</configuration>
